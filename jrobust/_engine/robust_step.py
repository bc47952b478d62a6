"""What the terms `M` and `b` do in discrete time: they act as a measurement with the information `−M`.

See Hassibi, Sayed and Kailath, "Linear Estimation in Krein Spaces, Part II: Applications", on the a posteriori
H∞ filter.
"""

import jax.numpy as jnp
from jaxtyping import Array, Bool

from .._model.abstract_plant import Square
from .symmetric import inverse, pivots, square_root


def _slack(P: Square, M: Square) -> tuple[Square, Square]:
    """`L` with `L L' = P`, and `I − L'M L`, which needs no inverse of `P`."""
    L = square_root(P)
    return L, jnp.eye(len(P)) - L.T @ M @ L


def can_inflate(P: Square, M: Square) -> Bool[Array, ""]:
    """The existence condition, `P⁻¹ − M > 0`. NaN is another failure's business, and passes."""
    return ~jnp.any(pivots(_slack(P, M)[1]) <= 0)


def inflated(P: Square, M: Square | None) -> Square:
    """`(P⁻¹ − M)⁻¹`, as a sum that is exactly `P` when `M` is zero."""
    if M is None:
        return P
    L, slack = _slack(P, M)
    return P + (L @ inverse(slack) @ L.T) @ (M @ P)
