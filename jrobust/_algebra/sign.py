"""The matrix sign function, which separates stable from unstable modes with nothing but inverses.

Newton's iteration is `Z ← (c Z + (c Z)⁻¹) / 2`, where the scalar `c` evens out fast and slow modes.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from .dense import Square, epsilon, inverse, product, size_of, symmetric


def _max_steps(Z: Array) -> int:
    # Each step doubles a mode's damping ratio, so any that is above rounding has converged by then.
    return jnp.finfo(Z.dtype).nmant + 12


def _newton_step(Z: Square) -> tuple[Square, Square, Float[Array, ""]]:
    """The next iterate, `(c Z)⁻¹` and `c`."""
    Z_inverse = inverse(Z)
    c = jnp.sqrt(size_of(Z_inverse)) / jnp.sqrt(size_of(Z))
    return (c * Z + Z_inverse / c) / 2, Z_inverse / c, c


def hamiltonian_sign(H: Square) -> tuple[Square, Bool[Array, ""]]:
    """The sign of a Hamiltonian matrix, and whether it was found. Imaginary eigenvalues have none."""
    n, tolerance = len(H) // 2, epsilon(H) ** 0.5

    def step(state: tuple[Any, ...]) -> tuple[Any, ...]:
        Z, last_change, _, count = state
        new, _, _ = _newton_step(Z)
        # Restoring the structure keeps rounding from pushing imaginary eigenvalues off the axis.
        corner = (new[:n, :n] - new[n:, n:].T) / 2
        new = jnp.block([[corner, symmetric(new[:n, n:])], [symmetric(new[n:, :n]), -corner.T]])
        change = size_of(new - Z) / size_of(new)
        # A large, non-normal sign can hide an unsettled eigenvalue in the norm, but not in trace(Z²).
        settled = jnp.abs((new * new.T).sum() - 2 * n) < 0.1
        stalled = (change < 1e-2) & (change > last_change / 2)
        return new, change, settled & ((change <= tolerance) | stalled), count + 1

    def unfinished(state: tuple[Any, ...]) -> Array:
        _, change, converged, count = state
        return ~converged & jnp.isfinite(change) & (count < _max_steps(H))

    Z, _, converged, _ = lax.while_loop(unfinished, step, (H, jnp.ones((), H.dtype), False, 0))
    return Z, converged


def lyapunov_by_sign(A: Square, Ws: Float[Array, "k n n"]) -> tuple[Float[Array, "k n n"], Bool[Array, ""]]:
    """Solve `A X + X A' + W = 0` for several `W`, and say whether `sign(A) = -I`, which that needs.

    The sign of `[A, W; 0, -A']` is `[-I, 2 X; 0, I]`, and the iteration acts on the blocks separately.
    """
    tolerance = epsilon(A) ** 0.5

    def step(state: tuple[Any, ...]) -> tuple[Any, ...]:
        Z, Ws, _, count = state
        new, Z_inverse, c = _newton_step(Z)
        Ws = jax.vmap(lambda W: c / 2 * (W + product(Z_inverse, W, Z_inverse.T)))(Ws)
        return new, Ws, size_of(new - Z), count + 1

    def unfinished(state: tuple[Any, ...]) -> Array:
        _, _, change, count = state
        return (change > tolerance) & (count < _max_steps(A))

    Z, Ws, _, _ = lax.while_loop(unfinished, step, (A, Ws, jnp.array(jnp.inf, A.dtype), 0))
    return Ws / 2, size_of(Z + jnp.eye(len(A), dtype=A.dtype)) <= tolerance


def is_clear_of_axis(A: Square, P: Square) -> Bool[Array, ""]:
    """Whether a stable `A` stays so when its entries are rounded, given `A P + P A' + I = 0`.

    Rounding turns a pole on the axis into a barely stable one half of the time. `P` remains a Lyapunov
    function for `A + Δ` while `‖Δ P + P Δ'‖ < 1`.
    """
    return 4 * epsilon(A) * symmetric(product(jnp.abs(A), jnp.abs(P))).sum(axis=1).max() < 0.5
