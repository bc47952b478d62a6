"""Algebraic Riccati equations, in the forms of filtering and of control."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from .._results import RESULTS, first_failure, raise_on_failure
from .arguments import all_finite, as_matrices, require_symmetric
from .balancing import rescale_form
from .dense import Square, epsilon, inverse, product, symmetric
from .hamiltonian import left_side, stabilising_solution
from .lyapunov import implicit_tangent, with_placeholder
from .solution import MatrixSolution


def solve_riccati(A: Any, S: Any, W: Any, *, throw: bool = True) -> MatrixSolution:
    """Solve `A X + X A' - X S X + W = 0` for the `X` that makes `A - X S` stable.

    It works under `jit` and `vmap`, and has derivatives of any order in both modes. With an indefinite `S`
    or `W` the stabilising solution may be indefinite too, so an H∞ filter must also check that `X ≥ 0`.

    Args:
        A: An `(n, n)` matrix.
        S: A symmetric `(n, n)` matrix, such as `C' R⁻¹ C - L'L / γ²`. Of a traced one, the symmetric part
            is used.
        W: A symmetric `(n, n)` matrix, such as `G Q G'`, treated likewise.
        throw: Whether a failure raises. Otherwise `result` reports it and `X` is zero.

    Returns:
        The solution. Its `result` is `successful`, `no_stabilising_solution`, `inaccurate_solution` or
            `not_finite`. An equation within rounding error of having no solution counts as having none.
    """
    A, S, W = as_matrices(A=(A, "nn"), S=(S, "nn"), W=(W, "nn"))
    require_symmetric(S=S, W=W)
    solution = _solve_filter_form(A, S, W)
    return raise_on_failure(solution, solution.result) if throw else solution


def solve_care(A: Any, B: Any, Q: Any, R: Any, *, cross: Any = None, throw: bool = True) -> MatrixSolution:
    """Solve `A'X + X A - (X B + N) R⁻¹ (B'X + N') + Q = 0`, as `scipy.linalg.solve_continuous_are` does.

    Args:
        A: An `(n, n)` matrix.
        B: An `(n, m)` matrix.
        Q: A symmetric `(n, n)` matrix.
        R: A symmetric, invertible `(m, m)` matrix, which may be indefinite.
        cross: The `(n, m)` matrix `N`. `None` means zero.
        throw: Whether a failure raises. Otherwise `result` reports it and `X` is zero.

    Returns:
        The solution that makes `A - B R⁻¹ (B'X + N')` stable. Its `result` is `singular_weight`, or one of
            those of `solve_riccati`.
    """
    A, B, Q, R, N = as_matrices(A=(A, "nn"), B=(B, "nm"), Q=(Q, "nn"), R=(R, "mm"), cross=(cross, "nm"))
    require_symmetric(Q=Q, R=R)
    solution = _solve_control_form(A, B, Q, R, N)
    return raise_on_failure(solution, solution.result) if throw else solution


@jax.custom_jvp
def _differentiable_solution(A: Square, S: Square, W: Square) -> MatrixSolution:
    return with_placeholder(stabilising_solution(A, S, W))


@_differentiable_solution.defjvp
def _(primals: tuple[Square, ...], tangents: tuple[Square, ...]) -> tuple[MatrixSolution, MatrixSolution]:
    (A, S, W), (dA, dS, dW) = primals, tangents
    solution = _differentiable_solution(A, S, W)
    X, S = solution.X, symmetric(jnp.where(solution.result == RESULTS.successful, S, 0))
    # The left side is linear in (A, S, W), and its derivative in X is the closed loop's Lyapunov operator.
    return solution, implicit_tangent(solution, A - product(X, S), left_side(dA, dS, dW, X))


_solve_filter_form = jax.jit(_differentiable_solution)


def _is_invertible(R: Float[Array, "m m"]) -> Bool[Array, ""]:
    """Whether `R` is further than rounding error from singular, whatever the units of its channels."""
    R = lax.stop_gradient(R)
    diagonal = jnp.abs(jnp.diag(R))
    R = rescale_form(R, lax.rsqrt(jnp.where(diagonal > 0, diagonal, 1)))
    return 10 * epsilon(R) * jnp.trace(product(jnp.abs(inverse(R)), jnp.abs(R))) < 1


@jax.jit
def _solve_control_form(A: Square, B: Array, Q: Square, R: Array, N: Array) -> MatrixSolution:
    finite, invertible = all_finite(A, B, Q, R, N), _is_invertible(symmetric(R))
    usable = finite & invertible
    # Replacing the data, and not just the answer, keeps NaN out of the derivatives.
    A, B, Q, N = (jnp.where(usable, M, 0) for M in (A, B, Q, N))
    R = jnp.where(usable, symmetric(R), jnp.eye(len(R), dtype=R.dtype))
    V = inverse(R)
    R_B, R_N = product(V, B.T), product(V, N.T)
    solution = _differentiable_solution((A - product(B, R_N)).T, product(B, R_B), Q - product(N, R_N))
    result = first_failure((finite, RESULTS.not_finite), (invertible, RESULTS.singular_weight))
    return MatrixSolution(solution.X, RESULTS.where(usable, solution.result, result), solution.residual)
