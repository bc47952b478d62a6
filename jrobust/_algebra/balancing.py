"""Choose units for the states, so that no answer depends on the units that the user chose.

With `D = diag(d)`, the states `D⁻¹ x` have the matrices `D⁻¹ A D`, `D S D`, `D⁻¹ W D⁻¹` and `D⁻¹ X D⁻¹`.
Every `d` is a power of two, so the change is exact.
"""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from .dense import Square

Units = Float[Array, " n"]

_MAX_SWEEPS = 200


def rescale_dynamics(A: Square, d: Units) -> Square:
    """`D⁻¹ A D`."""
    return A * (d[None, :] / d[:, None])


def rescale_form(M: Square, d: Units) -> Square:
    """`D M D`."""
    return M * d[:, None] * d[None, :]


def rescale_riccati(A: Square, S: Square, W: Square, d: Units) -> tuple[Square, Square, Square]:
    """The coefficients of `A X + X A' - X S X + W` for the states `D⁻¹ x`."""
    return rescale_dynamics(A, d), rescale_form(S, d), rescale_form(W, 1 / d)


def balance(A: Square, S: Square | None = None, W: Square | None = None, start: Units | None = None) -> Units:
    """Units in which each row of `[A', -S; -W, -A]` is about as large as the matching column."""
    A, S, W = (jnp.zeros_like(A) if M is None else jnp.abs(lax.stop_gradient(M)) for M in (A, S, W))

    def sweep(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        d, _, count = state
        # Both sums hold A's diagonal, which stops a triangular A from being scaled without end.
        scaled = rescale_dynamics(A, d)
        growing = (scaled.T + rescale_form(S, d)).sum(axis=1)
        shrinking = (scaled + rescale_form(W, 1 / d)).sum(axis=1)
        excess = jnp.where((growing > 0) & (shrinking > 0), jnp.log2(shrinking) - jnp.log2(growing), 0)
        # All states move at once, so each goes only part of the way.
        return d * jnp.exp2(excess / 4), jnp.abs(excess).max(), count + 1

    d = jnp.ones_like(A[0]) if start is None else start
    initial = (d, jnp.array(jnp.inf, A.dtype), jnp.array(0))
    d, _, _ = lax.while_loop(lambda state: (state[1] > 0.5) & (state[2] < _MAX_SWEEPS), sweep, initial)
    # A positive number over its mantissa is an exact power of two, which exp2 does not promise.
    return d / jnp.frexp(d)[0]


def balance_hamiltonian(A: Square, S: Square, W: Square) -> Units:
    """Like `balance`, but a weight that is tiny only because of its units is also brought up to size."""
    root = lambda M: jnp.sqrt(jnp.abs(M))
    rate = (root(A) * root(A.T) + root(S) * root(W)).max()  # The same in all units of the states.
    root_rate = root(jnp.where(rate > 0, rate, 1))
    s, w = root(jnp.diag(S)), root(jnp.diag(W))
    return balance(A, S, W, start=jnp.where(s > 0, root_rate / s, jnp.where(w > 0, w / root_rate, 1)))
