"""The Lyapunov equation of a stable system."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool

from .._results import RESULTS, first_failure, raise_on_failure
from .arguments import all_finite, as_matrices, require_symmetric
from .balancing import balance, rescale_dynamics, rescale_form
from .dense import Square, product, ratio, size_of, symmetric
from .sign import is_clear_of_axis, lyapunov_by_sign
from .solution import MatrixSolution, is_accurate, reported


def solve_lyapunov(A: Any, W: Any, *, throw: bool = True) -> MatrixSolution:
    """Solve `A X + X A' + W = 0` for a stable `A`.

    It works under `jit` and `vmap`, and has derivatives of any order in both modes.

    Args:
        A: An `(n, n)` matrix with every eigenvalue to the left of the imaginary axis.
        W: A symmetric `(n, n)` matrix, which may be indefinite. Of a traced one, the symmetric part is used.
        throw: Whether a failure raises. Otherwise `result` reports it and `X` is zero.

    Returns:
        The solution. Its `result` is `successful`, `unstable_system`, `inaccurate_solution` or `not_finite`.
    """
    A, W = as_matrices(A=(A, "nn"), W=(W, "nn"))
    require_symmetric(W=W)
    solution = _solve(A, W)
    return raise_on_failure(solution, solution.result) if throw else solution


def _left_side(A: Square, X: Square, W: Square) -> Square:
    AX = product(A, X)
    return AX + AX.T + W


@jax.jit
def _refined_solution(A: Square, W: Square) -> MatrixSolution:
    finite = all_finite(A, W)
    d = balance(A)
    A, W = rescale_dynamics(A, d), rescale_form(symmetric(W), 1 / d)
    I, zero = jnp.eye(len(A), dtype=A.dtype), jnp.zeros_like(A)

    def refine(_: int, state: tuple[Any, ...]) -> tuple[Any, ...]:
        X = state[0]
        (step, P), stable = lyapunov_by_sign(A, jnp.stack([_left_side(A, X, W), I]))
        return X + symmetric(step), step, stable & is_clear_of_axis(A, P)

    X, step, stable = lax.fori_loop(0, 2, refine, (zero, zero, False))
    residual = ratio(size_of(_left_side(A, X, W)), size_of(_left_side(jnp.abs(A), jnp.abs(X), jnp.abs(W))))
    accurate = is_accurate(residual, ratio(size_of(step), size_of(X)))
    X = rescale_form(X, d)
    result = first_failure(
        (finite, RESULTS.not_finite),
        (stable, RESULTS.unstable_system),
        (accurate & all_finite(X), RESULTS.inaccurate_solution),
    )
    return MatrixSolution(X, result, reported(residual))


def implicit_tangent(solution: MatrixSolution, F: Square, forcing: Square) -> MatrixSolution:
    """The tangent of `solution`, whose `dX` solves `F dX + dX F' + forcing = 0`, or is zero if it failed."""
    solved: Bool[Array, ""] = solution.result == RESULTS.successful
    F = jnp.where(solved, F, -jnp.eye(len(F), dtype=F.dtype))
    dX = lax.custom_linear_solve(
        lambda X: -product(F, X) - product(X, F.T),
        symmetric(jnp.where(solved, forcing, 0)),
        solve=lambda _, W: _refined_solution(F, W).X,
        transpose_solve=lambda _, W: _refined_solution(F.T, W).X,
    )
    no_tangent = jax.custom_derivatives.zero_from_primal(solution.result)
    return MatrixSolution(dX, no_tangent, jnp.zeros_like(solution.residual))


def with_placeholder(solution: MatrixSolution) -> MatrixSolution:
    """The same solution, with `X = 0` if it failed."""
    X = jnp.where(solution.result == RESULTS.successful, solution.X, 0)
    return MatrixSolution(X, solution.result, solution.residual)


@jax.custom_jvp
def _differentiable_solution(A: Square, W: Square) -> MatrixSolution:
    return with_placeholder(_refined_solution(A, W))


@_differentiable_solution.defjvp
def _(primals: tuple[Square, ...], tangents: tuple[Square, ...]) -> tuple[MatrixSolution, MatrixSolution]:
    (A, W), (dA, dW) = primals, tangents
    solution = _differentiable_solution(A, W)
    return solution, implicit_tangent(solution, A, _left_side(dA, solution.X, dW))


_solve = jax.jit(_differentiable_solution)
