"""Choose units for the states, so that no answer depends on the units that the user chose.

With `D = diag(d)`, the states `D⁻¹ x` have the matrices `D⁻¹ A D`, `D S D`, `D⁻¹ W D⁻¹` and `D⁻¹ X D⁻¹`.
Every `d` is a power of two, so the change is exact.
"""

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from .dense import Square, epsilon, inverse, product

Units = Float[Array, " n"]

_MAX_SWEEPS = 2000
_MAX_NEWTON_STEPS = 40
# Sweeps alone even out a chain of this many states.
_SHORT_CHAIN = 10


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

    def swept(d: Units) -> Units:
        initial = (d, jnp.array(jnp.inf, A.dtype), jnp.array(0))
        return lax.while_loop(lambda state: (state[1] > 0.5) & (state[2] < _MAX_SWEEPS), sweep, initial)[0]

    d = swept(jnp.ones_like(A[0]) if start is None else start)
    if len(A) > _SHORT_CHAIN:
        d = swept(_without_drift(jnp.block([[A.T, S], [W, A]]), d))
    # A positive number over its mantissa is an exact power of two, which exp2 does not promise.
    return d / jnp.frexp(d)[0]


def _without_drift(H: Float[Array, "2n 2n"], d: Units) -> Units:
    """Minimise the sum of the scaled entries of `H ≥ 0`, which is convex in `log d`, by Newton's method.

    If the units grow by one factor from each state of a chain to the next, every inner row matches its column,
    so sweeps see nothing wrong. Yet the matrix is then exponentially far from normal.
    """
    n = len(d)
    # An entry that lies on no cycle could be scaled down without end.
    log_H = jnp.log(jnp.where(_reaches(H).T, H, 0))

    def entries(log_d: Units) -> Array:
        both = jnp.concatenate([log_d, -log_d])
        return jnp.exp(log_H + both[:, None] - both[None, :])

    def newton(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        log_d, _, count = state
        M = entries(log_d)
        gradient = (M - M.T)[:n].sum(axis=1)
        links = (M + M.T)[:n]
        weight = links.sum(axis=1)
        ridge = jnp.where(weight > 0, 100 * epsilon(H) * weight, 1)
        hessian = jnp.diag(weight + ridge) - links[:, :n] + links[:, n:]
        step = product(inverse(hessian), gradient[:, None])[:, 0]
        trials = log_d[None] - jnp.array([0, 1, 1 / 4, 1 / 16], H.dtype)[:, None] * jnp.nan_to_num(step)[None]
        sums = jax.vmap(lambda trial: entries(trial).sum())(trials)
        best = jnp.argmin(jnp.where(jnp.isnan(sums), jnp.inf, sums))
        # A drift of 1 / n for each state does no harm, and adds about 1 / n² to the sum.
        return trials[best], sums[best] < (1 - 1 / n**2) * sums[0], count + 1

    initial = (jnp.log(d), jnp.array(True), jnp.array(0))
    return jnp.exp(
        lax.while_loop(lambda state: state[1] & (state[2] < _MAX_NEWTON_STEPS), newton, initial)[0]
    )


def _reaches(M: Square) -> Bool[Array, "n n"]:
    """Whether a path of nonzero entries leads from row i to column j."""

    def doubled(_: int, reached: Array) -> Array:
        paths = reached.astype(M.dtype)
        return product(paths, paths) > 0

    return lax.fori_loop(0, (len(M) - 1).bit_length(), doubled, (M > 0) | jnp.eye(len(M), dtype=bool))


def balance_hamiltonian(A: Square, S: Square, W: Square) -> Units:
    """Like `balance`, but a weight that is tiny only because of its units is also brought up to size."""
    root = lambda M: jnp.sqrt(jnp.abs(M))
    rate = (root(A) * root(A.T) + root(S) * root(W)).max()  # The same in all units of the states.
    root_rate = root(jnp.where(rate > 0, rate, 1))
    s, w = root(jnp.diag(S)), root(jnp.diag(W))
    return balance(A, S, W, start=jnp.where(s > 0, root_rate / s, jnp.where(w > 0, w / root_rate, 1)))
