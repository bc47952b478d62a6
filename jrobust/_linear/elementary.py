"""Matrix functions for use inside a filter's equations, in arithmetic that the engine can vectorise."""

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from .._algebra.dense import inverse
from .._model.abstract_plant import Square

_UNROLLED, _DOUBLINGS = 6, 24


def solve(A: Square, B: Float[Array, "n k"]) -> Float[Array, "n k"]:
    """`A⁻¹ B` by Gauss–Jordan elimination, with masks in place of row exchanges."""
    n = len(A)
    if n > _UNROLLED:
        return inverse(A) @ B
    table, unused, pivots = jnp.hstack([A, B]), jnp.ones(n, bool), []
    row_of = lambda pivot: jnp.where(pivot[:, None], table, 0).sum(axis=0)
    for _ in range(n):
        sizes = jnp.where(unused, jnp.abs(lax.stop_gradient(table[:, 0])), -1)
        largest = sizes == sizes.max()
        pivot = largest & ~(np.tri(n, k=-1, dtype=bool) & largest[None, :]).any(axis=1)
        row = row_of(pivot)
        row = row[1:] / row[0]
        table = jnp.where(pivot[:, None], row[None, :], table[:, 1:] - jnp.outer(table[:, 0], row))
        unused, pivots = unused & ~pivot, [*pivots, pivot]
    return jnp.stack([row_of(pivot) for pivot in pivots])


def mean_exponential(A: Square, B: Float[Array, "n k"]) -> Float[Array, "n k"]:
    """`∫₀¹ exp(A s) ds B`. Doubling `exp − I`, and not `exp`, keeps the digits of a small `A`."""
    A, I = A / 2**_DOUBLINGS, jnp.eye(len(A), dtype=A.dtype)
    mean = I + A @ (I / 2 + A @ (I / 6 + A / 24))

    def double(pair: tuple[Square, Array], _: None) -> tuple[tuple[Square, Array], None]:
        change, mean = pair
        return (2 * change + change @ change, mean + change @ mean / 2), None

    return lax.scan(double, (A @ mean, mean @ B), length=_DOUBLINGS)[0][1]
