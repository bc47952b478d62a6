"""Symmetric matrices, stored so that they stay symmetric: as their upper triangles, unless they are large."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._model.abstract_plant import Square

Packed = Float[Array, " triangle"] | Square
# Past this size the equations are loops over whole matrices, and gathering a triangle costs more than it saves.
_LARGEST_SMALL = 14


def is_large(n: int) -> bool:
    return n > _LARGEST_SMALL


def _size(triangle: Array) -> int:
    return math.isqrt(2 * len(triangle))


def _positions(n: int) -> np.ndarray:
    positions = np.zeros((n, n), np.int32)
    positions[np.triu_indices(n)] = np.arange(n * (n + 1) // 2)
    return np.maximum(positions, positions.T)


def _take(vector: Array, positions: np.ndarray) -> Array:
    return vector.at[positions].get(mode="promise_in_bounds", wrap_negative_indices=False)


def pack(P: Square) -> Packed:
    if is_large(len(P)):
        return (P + P.T) / 2
    return P.at[np.triu_indices(len(P))].get(mode="promise_in_bounds", wrap_negative_indices=False)


def unpack(packed: Packed) -> Square:
    return packed if packed.ndim == 2 else _take(packed, _positions(_size(packed)))


def order(packed: Packed) -> int:
    return len(packed) if packed.ndim == 2 else _size(packed)


def diagonal(packed: Packed) -> Float[Array, " n"]:
    return jnp.diag(packed) if packed.ndim == 2 else _take(packed, np.diag(_positions(_size(packed))))


def weighted_squares(packed: Packed, weights: Float[Array, " n"]) -> Float[Array, ""]:
    """The sum of `P[i, j]² weights[i] weights[j]` over the upper triangle."""
    if packed.ndim == 2:
        return jnp.triu((packed * weights[:, None]) * (packed * weights[None, :])).sum()
    rows, columns = np.triu_indices(len(weights))
    return jnp.sum((packed * _take(weights, rows)) * (packed * _take(weights, columns)))


def square_root(P: Square, least: float = 0.0, *, may_be_indefinite: bool = True) -> Square:
    """Cholesky's factor, also of a singular `P`. No pivot is below `least` times its diagonal entry.

    Guarding against a `P` that is indefinite by more than rounding takes a root of every variance at every pivot.
    """
    index, floor = jnp.arange(len(P)), least * jnp.abs(jnp.diag(P))

    def eliminate(rest: Square, k: Array) -> tuple[Square, Array]:
        variances = jnp.maximum(jnp.diag(rest), floor)
        root = jnp.where(variances > 0, jnp.sqrt(jnp.where(variances > 0, variances, 1)), 0)
        if may_be_indefinite:
            column = jnp.clip(rest[k] / jnp.where(root[k] > 0, root[k], 1), -root, root)
        else:
            column = rest[k] * (1 / jnp.where(root[k] > 0, root[k], 1))
        column = jnp.where(index == k, root[k], jnp.where(index > k, column, 0))
        return rest - jnp.outer(column, column), column

    return jax.lax.scan(eliminate, P, index)[1].T


def _swept(S: Square, count: int) -> tuple[Square, Float[Array, " count"]]:
    """Sweep out the first pivots of a symmetric matrix, and give them. Minus the inverse takes their block's place.

    A definite matrix needs no row exchanges, and this needs no LAPACK, whose batched calls can deadlock when several
    run at once. `_algebra.dense.inverse` is for all other matrices.
    """
    index = jnp.arange(len(S))

    def sweep(S: Square, k: Array) -> tuple[Square, Array]:
        reciprocal = 1 / S[k, k]
        column = jnp.where(index == k, -1, S[k]) * reciprocal
        is_row, is_column = (index == k)[:, None], (index == k)[None, :]
        others = S - jnp.outer(column, S[k])
        return jnp.where(is_row, column[None, :], jnp.where(is_column, column[:, None], others)), S[k, k]

    return jax.lax.scan(sweep, S, index[:count]) if count else (S, jnp.zeros(0, S.dtype))


def inverse(S: Square) -> Square:
    """Of a positive definite matrix."""
    return -_swept(S, len(S))[0]


def pivots(S: Square) -> Float[Array, " n"]:
    """They are all positive if `S` is positive definite, and only then."""
    return _swept(S, len(S))[1]


def quadratic_form(S: Square, e: Float[Array, " n"]) -> tuple[Float[Array, ""], Float[Array, ""]]:
    """`e' S⁻¹ e` and `log det S`."""
    bordered = jnp.block([[S, e[:, None]], [e[None, :], jnp.zeros((1, 1), e.dtype)]])
    swept, found = _swept(bordered, len(e))
    return -swept[-1, -1], jnp.log(found).sum()


@jax.custom_jvp
def restore_positivity(P: Square) -> Square:
    """`P`, moved by about its rounding error so that it is safely positive."""
    least = 8 * len(P) * float(jnp.finfo(P.dtype).eps)
    root = square_root(P, least)
    # A healthy P is returned untouched, since the rounding of the product would build up over the steps.
    return jnp.where(jnp.all(jnp.diag(root) ** 2 > 2 * least * jnp.abs(jnp.diag(P))), P, root @ root.T)


restore_positivity.defjvp(lambda primals, tangents: (restore_positivity(*primals), tangents[0]))
