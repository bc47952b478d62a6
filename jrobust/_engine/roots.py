"""Covariances held as square roots, which need half the digits and cannot lose their sign.

Each elimination here gives a factor that `symmetric.py` cannot: a pivoted one, an inverse one, or an orthogonal one.
"""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from .._model.abstract_plant import Square


def least_variance(like: Array) -> float:
    """Below this, squares underflow and derivatives overflow."""
    info = jnp.finfo(like.dtype)
    return float(info.tiny) / float(info.eps)


def floored_root(P: Square, units: Float[Array, " n"]) -> Square:
    """`G` with `G G' = P`, for a `P` that rounding may have left indefinite, on the scale of `units`.

    Taking the largest pivot first keeps the errors of small ones from spreading. A floor far below rounding
    keeps the derivative right where `P` is singular. A row whose unit is zero is zero.
    """
    index, floor = jnp.arange(len(P)), float(jnp.finfo(P.dtype).eps) ** 1.5
    scales = jnp.where(units > 0, 1 / jnp.where(units > 0, units, 1), 0)

    def eliminate(carry: tuple[Square, Array], _: None) -> tuple[tuple[Square, Array], Array]:
        rest, unused = carry
        sizes = jnp.where(unused, lax.stop_gradient(jnp.diag(rest)), -jnp.inf)
        is_pivot = index == jnp.where(sizes == sizes.max(), index, len(P)).min()
        row = jnp.where(is_pivot[:, None], rest, 0).sum(0)
        pivot = jnp.where(is_pivot, row, 0).sum()
        root = jnp.sqrt(pivot - lax.stop_gradient(jnp.minimum(pivot, 0)) + floor)
        # No entry of a semidefinite matrix exceeds its largest pivot, so one that does is rounding.
        column = jnp.where(unused & (jnp.abs(row) <= 2 * root**2), row / root, 0)
        column = jnp.where(is_pivot, root, column)
        return (rest - jnp.outer(column, column), unused & ~is_pivot), column

    scaled = scales[:, None] * P * scales[None, :]
    return units[:, None] * lax.scan(eliminate, (scaled, jnp.ones(len(P), bool)), length=len(P))[1].T


def inverse_root(H: Square) -> Square:
    """`U` with `U U' = H⁻¹`, for a positive definite `H`. No pivot is taken to be below its rounding."""
    n = len(H)
    index, floor = jnp.arange(n), n * float(jnp.finfo(H.dtype).eps) * jnp.abs(jnp.diag(H))

    def eliminate(table: Array, k: Array) -> tuple[Array, Array]:
        row = table[k] / jnp.sqrt(jnp.maximum(table[k, k], floor[k]))
        return table - jnp.outer(jnp.where(index > k, row[:n], 0), row), row[n:]

    return lax.scan(eliminate, jnp.hstack([H, jnp.eye(n)]), index)[1].T


def orthogonalise(
    rows: Float[Array, "r c"], weights: Float[Array, " c"], count: int
) -> tuple[Float[Array, "r count"], Float[Array, "r-count c"]]:
    """Modified Gram–Schmidt on the first `count` rows, in the inner product that has `weights`.

    If each row writes a variable as a sum of independent noises, whose variances are `weights`, the result
    writes them all in `count` new unit noises that span the first rows, and says what is left of the others.
    """
    index, eps = jnp.arange(len(rows)), float(jnp.finfo(rows.dtype).eps)

    def eliminate(rows: Array, k: Array) -> tuple[Array, Array]:
        squares = weights * rows[k] * rows[k]
        counts = squares.sum() > eps * jnp.abs(squares).sum() + least_variance(rows)
        direction = jnp.where(counts, rows[k] / jnp.sqrt(jnp.where(counts, squares.sum(), 1)), 0)
        column = jnp.where(index >= k, rows @ (weights * direction), 0)
        return rows - jnp.outer(column, direction), column

    rest, columns = lax.scan(eliminate, rows, index[:count])
    return columns.T, rest[count:]
