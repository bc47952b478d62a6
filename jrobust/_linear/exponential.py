"""The mean of a matrix exponential, in arithmetic that the engine can vectorise."""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from .._model.abstract_plant import Square

_DOUBLINGS = 24


def mean_exponential(A: Square, B: Float[Array, "n k"]) -> Float[Array, "n k"]:
    """`∫₀¹ exp(A s) ds B`. Doubling `exp − I`, and not `exp`, keeps the digits of a small `A`."""
    A = A / 2**_DOUBLINGS
    I = jnp.eye(len(A), dtype=A.dtype)
    mean = I + A @ (I / 2 + A @ (I / 6 + A / 24))

    def double(pair: tuple[Square, Array], _: None) -> tuple[tuple[Square, Array], None]:
        change, mean = pair
        return (2 * change + change @ change, mean + change @ mean / 2), None

    return lax.scan(double, (A @ mean, mean @ B), length=_DOUBLINGS)[0][1]
