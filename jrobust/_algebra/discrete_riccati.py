"""The discrete algebraic Riccati equation of a filter."""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool

from .dense import Square, epsilon, inverse, product, symmetric

# As many as 2³² steps of the filter.
_DOUBLINGS = 32


def solve_by_doubling(A: Square, S: Square, W: Square) -> tuple[Square, Bool[Array, ""]]:
    """`P = A (P⁻¹ + S)⁻¹ A' + W`, and whether it is the stabilising solution.

    See Anderson, "Second-order convergent algorithms for the steady-state Riccati equation".
    """

    def double(parts: tuple[Square, Square, Square], _: None) -> tuple[tuple[Square, Square, Square], None]:
        A, S, P = parts
        kept = inverse(jnp.eye(len(A)) + product(P, S))
        forward = product(A, kept)
        S = symmetric(S + product(A.T, S, kept, A))
        return (product(forward, A), S, symmetric(P + product(forward, P, A.T))), None

    (remainder, _, P), _ = lax.scan(double, (A, S, W), length=_DOUBLINGS)
    return P, jnp.all(jnp.abs(remainder) < epsilon(A)) & jnp.isfinite(P).all()
