"""The inverse of a covariance that may be singular."""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from .._model.abstract_plant import Square
from .symmetric import inverse


def ridge_inverse(P: Square, ridge: int = 8) -> tuple[Square, Float[Array, ""]]:
    """The inverse and its condition, both free of units. It is regularised by `ridge` times the rounding of `P`.

    A state that is known exactly gets a zero row and column.
    """
    variances = lax.stop_gradient(jnp.diag(P))
    scale = jnp.where(variances > 0, lax.rsqrt(variances), 0)
    scales = jnp.outer(scale, scale)
    added = jnp.where(variances > 0, ridge * len(P) * jnp.finfo(P.dtype).eps, 1)
    scaled = inverse(scales * P + jnp.diag(added))
    return scales * scaled, jnp.abs(scaled).max()
