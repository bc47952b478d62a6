"""Find the stabilising solution of `A X + X A' - X S X + W = 0`, and check that it is one.

The sign of the Hamiltonian matrix gives a first `X`, and Newton's method takes it to full accuracy.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from .._results import RESULTS, first_failure
from .arguments import all_finite
from .balancing import balance_hamiltonian, rescale_form, rescale_riccati
from .dense import Square, epsilon, inverse, product, qr, ratio, size_of, symmetric
from .sign import hamiltonian_sign, is_clear_of_axis, lyapunov_by_sign
from .solution import MatrixSolution, is_accurate, reported

_MAX_NEWTON_STEPS = 20


def left_side(A: Square, S: Square, W: Square, X: Square) -> Square:
    """`A X + X A' - X S X + W`."""
    half = product(A - product(X, S) / 2, X)
    return half + half.T + W


def _term_sizes(A: Square, S: Square, W: Square, X: Square) -> Square:
    """The left side if nothing cancelled, which is the scale of its rounding error."""
    return left_side(jnp.abs(A), -jnp.abs(S), jnp.abs(W), jnp.abs(X))


def _stable_subspace(Z: Float[Array, "2n 2n"]) -> Square:
    """The `X` with `(Z + I) [I; X] = 0`, by least squares."""
    n = len(Z) // 2
    projector = Z + jnp.eye(2 * n, dtype=Z.dtype)
    _, R = qr(jnp.hstack([projector[:, n:], -projector[:, :n]]))
    return symmetric(product(inverse(R[:n, :n]), R[:n, n:]))


class _Newton(NamedTuple):
    X: Square
    correction: Float[Array, ""]  # The size of the last step, relative to X.
    doubt: Float[Array, "2 n n"]  # How far rounding error and the last step leave X open.
    stable: Bool[Array, ""]
    unfinished: Bool[Array, ""]
    steps: Array


def _refine(A: Square, S: Square, W: Square, X: Square, worthwhile: Bool[Array, ""]) -> _Newton:
    eps, I = epsilon(A), jnp.eye(len(A), dtype=A.dtype)

    def newton(last: _Newton) -> _Newton:
        F = A - product(last.X, S)
        rounding = eps * (I * jnp.abs(W) + product(last.X, I * jnp.abs(S), last.X))
        (step, noise, P), stable = lyapunov_by_sign(F, jnp.stack([left_side(A, S, W, last.X), rounding, I]))
        X = last.X + symmetric(step)
        correction = ratio(size_of(step), size_of(X))
        stalled = (correction < eps ** (1 / 3)) & (correction > 0.75 * last.correction)
        unfinished = stable & (correction > eps**0.75) & ~stalled & (last.steps + 1 < _MAX_NEWTON_STEPS)
        stable &= is_clear_of_axis(F, P)
        return _Newton(X, correction, jnp.stack([step, noise]), stable, unfinished, last.steps + 1)

    start = _Newton(
        X, jnp.array(jnp.inf, A.dtype), jnp.stack([I, I]), jnp.array(False), worthwhile, jnp.array(0)
    )
    return lax.while_loop(lambda state: state.unfinished, newton, start)


def _is_isolated(doubts: Float[Array, "k n n"], G: Square) -> Bool[Array, ""]:
    """Whether the doubt about `X` is small beside `G⁻¹`, its distance from the other solutions.

    As a mode of `A - X S` nears the axis, two solutions merge. Rounding parts them by about √eps, which looks
    like a stabilising solution although the equation has none.
    """
    products = [product(doubt, G) for doubt in doubts]
    return sum(jnp.abs((M * M.T).sum()) for M in products) < 0.02**2  # pyright: ignore[reportReturnType]


def stabilising_solution(A: Square, S: Square, W: Square) -> MatrixSolution:
    """The solution and the verdict on it. `X` is meaningless after a failure."""
    n, finite = len(A), all_finite(A, S, W)
    S, W = symmetric(S), symmetric(W)
    d = balance_hamiltonian(A, S, W)
    A, S, W = rescale_riccati(A, S, W, d)

    Z, separated = hamiltonian_sign(jnp.block([[A.T, -S], [-W, -A]]))
    # An undisturbed stable system has X = 0, and rounding error is never small relative to that.
    at_rest = (W == 0).all() & (jnp.trace(Z[:n, :n]) < 1 - n)
    newton = _refine(A, S, W, jnp.where(at_rest, 0, _stable_subspace(Z)), separated)

    X, G = newton.X, -Z[:n, n:] / 2  # G solves F'G + G F + S = 0, with F = A - X S.
    residual = ratio(size_of(left_side(A, S, W, X)), size_of(_term_sizes(A, S, W, X)))
    X = rescale_form(X, d)
    result = first_failure(
        (finite, RESULTS.not_finite),
        (newton.stable & _is_isolated(newton.doubt, G), RESULTS.no_stabilising_solution),
        (is_accurate(residual, newton.correction) & all_finite(X), RESULTS.inaccurate_solution),
    )
    return MatrixSolution(X, result, reported(residual))
