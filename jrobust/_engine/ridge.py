"""The inverse of a covariance that may be singular."""

import jax.numpy as jnp

from .._model.abstract_plant import Square
from .symmetric import inverse


def ridge_inverse(P: Square, ridge: int = 1) -> Square:
    """Scaled so that units do not matter, and regularised by `ridge` times the rounding of `P`.

    A state that is known exactly gets a zero row and column.
    """
    known = ~(jnp.diag(P) > 0)
    scale = jnp.where(known, 0, jnp.where(known, 1, jnp.diag(P)) ** -0.5)
    scales, identity = jnp.outer(scale, scale), jnp.eye(len(P))
    return scales * inverse(scales * P + ridge * 8 * len(P) * jnp.finfo(P.dtype).eps * identity)
