"""Riccati and Lyapunov equations. Nearly all have 4 or 30 states, because each new size is compiled."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg

from jrobust._algebra.lyapunov import solve_lyapunov
from jrobust._algebra.riccati import solve_care, solve_riccati
from jrobust._results import RESULTS, EstimationError

I = np.eye(4)
ON_AXIS = {"oscillator": [[0, 1], [-1, 0]], "integrator": [[0, 0], [0, -1]], "double": [[0, 1], [0, 0]]}

pytestmark = pytest.mark.usefixtures("quick_compilation")


@pytest.fixture
def rng():
    return np.random.default_rng(0)


def assert_close(X, expected, tolerance=1e-9):
    assert np.abs(X - expected).max() <= tolerance * np.abs(expected).max()


def stable_matrix(rng, n=4):
    A = rng.normal(size=(n, n))
    return A - (np.linalg.eigvals(A).real.max() + 0.3) * np.eye(n)


def filter_problem(rng, n=4):
    A, B, C = rng.normal(size=(n, n)), rng.normal(size=(n, n // 2)), rng.normal(size=(n // 2, n))
    return A, C.T @ C, B @ B.T, scipy.linalg.solve_continuous_are(A.T, C.T, B @ B.T, np.eye(n // 2))


@pytest.mark.parametrize("n", [4, 30])
@pytest.mark.parametrize("decades", [0, 8])
def test_riccati_matches_scipy_in_any_units(rng, n, decades):
    for _ in range(10):
        A, S, W, X = filter_problem(rng, n)
        d, (rate, weight) = (10 ** rng.uniform(-decades, decades, size) for size in (n, 2))
        units = weight * np.outer(d, d)
        solution = solve_riccati(rate * A * np.outer(d, 1 / d), rate * S / units, rate * W * units)
        assert_close(solution.X / units, X)
        assert solution.residual < 1e-14


@pytest.mark.parametrize("decades", [0, 8])
def test_lyapunov_matches_scipy_in_any_units(rng, decades):
    for n in [4, 30] * 5:
        A, W = stable_matrix(rng, n), rng.normal(size=(n, n))
        d, rate = 10 ** rng.uniform(-decades, decades, n), 10 ** rng.uniform(-decades, decades)
        X = solve_lyapunov(rate * A * np.outer(d, 1 / d), rate * (W + W.T) * np.outer(d, d)).X
        assert_close(X / np.outer(d, d), scipy.linalg.solve_continuous_lyapunov(A, -W - W.T))


@pytest.mark.parametrize("R", [[[2, 1], [1, 3]], [[1, 0], [0, -10_000]]], ids=["definite", "indefinite"])
def test_control_form_matches_scipy(rng, R):
    for _ in range(10):
        A, B, N = stable_matrix(rng), rng.normal(size=(4, 2)), 0.1 * rng.normal(size=(4, 2))
        expected = scipy.linalg.solve_continuous_are(A, B, I, R, s=N)
        assert_close(solve_care(A, B, I, R, cross=N).X, expected)


@pytest.mark.parametrize("q", [1e-16, 1e-8, 1.0, 1e8, 1e16])
def test_double_integrators_with_extreme_noise(q):
    twice = lambda M: np.kron(np.eye(2), M)
    X = solve_riccati(twice([[0, 1], [0, 0]]), twice([[1, 0], [0, 0]]), twice([[0, 0], [0, q]])).X
    np.testing.assert_allclose(
        X[:2, :2], [[2**0.5 * q**0.25, q**0.5], [q**0.5, 2**0.5 * q**0.75]], rtol=1e-12
    )


def test_zero_weights(rng):
    A, B = stable_matrix(rng), rng.normal(size=(4, 2))
    assert not solve_riccati(A, B @ B.T, 0 * I).X.any()
    assert not solve_lyapunov(A, 0 * I).X.any()
    assert_close(solve_care(A, 0 * B, I, np.eye(2)).X, scipy.linalg.solve_continuous_lyapunov(A.T, -I))
    # X = 0 solves this one too, but does not stabilise it.
    assert_close(solve_riccati(np.diag([1.0, 2, -3, -4]), I, 0 * I).X, np.diag([2, 4, 0, 0]))


def test_the_edge_of_feasibility_is_sharp(rng):
    U = np.linalg.qr(rng.normal(size=(4, 4)))[0]
    A, w = U @ np.diag([-1, -2, -3, -4]) @ U.T, 1 - 1e-9
    expected = U @ np.diag([a - np.sqrt(a**2 - w) for a in (1, 2, 3, 4)]) @ U.T
    assert_close(solve_riccati(A, -I, w * I).X, expected)
    for w in (1, 1 + 1e-9, 2, 100):
        assert solve_riccati(A, -I, w * I, throw=False).result == RESULTS.no_stabilising_solution


@pytest.mark.parametrize(
    ("block", "hidden_from"),
    [(block, side) for block in ON_AXIS.values() for side in ("B", "C", "BC")] + [([[1, 0], [0, -1]], "C")],
)
def test_hidden_modes_have_no_stabilising_solution(rng, block, hidden_from):
    for _ in range(30):
        A, B, C, T = (rng.normal(size=shape) for shape in [(4, 4), (4, 2), (2, 4), (4, 4)])
        A[:2, :2] = block
        if "B" in hidden_from:
            A[:2, 2:], B[:2] = 0, 0
        if "C" in hidden_from:
            A[2:, :2], C[:, :2] = 0, 0
        A, B, C = T @ A @ np.linalg.inv(T), T @ B, C @ np.linalg.inv(T)
        solution = solve_riccati(A, C.T @ C, B @ B.T, throw=False)
        assert solution.result == RESULTS.no_stabilising_solution
        assert not solution.X.any() and np.isfinite(solution.residual)


@pytest.mark.parametrize("block", [*ON_AXIS.values(), [[1e-3, 0], [0, -1]]])
def test_lyapunov_refuses_what_is_not_stable(rng, block):
    for _ in range(30):
        T = rng.normal(size=(4, 4))
        A = T @ scipy.linalg.block_diag(block, -1, -2) @ np.linalg.inv(T)
        assert solve_lyapunov(A, I, throw=False).result == RESULTS.unstable_system


def test_an_ill_conditioned_equation_is_accurate_or_refused(rng):
    U, results = np.linalg.qr(rng.normal(size=(4, 4)))[0], []
    for slow in np.geomspace(1e-6, 1e-14, 17):
        rates = np.array([slow, 1, 2, 3])
        solution = solve_lyapunov(-U @ np.diag(rates) @ U.T, I, throw=False)
        results.append(solution.result)
        if solution.result == RESULTS.successful:
            assert_close(solution.X, U @ np.diag(0.5 / rates) @ U.T, 1e-3)
    assert results[0] == RESULTS.successful and results[-1] == RESULTS.inaccurate_solution


def test_failures_raise_with_their_cause():
    B = np.ones((4, 2))
    for R in (np.zeros((2, 2)), np.outer([0.1, 0.3], [0.1, 0.3])):
        with pytest.raises(EstimationError, match="singular"):
            solve_care(-I, B, I, R)
    assert solve_care(-I, B * [1e-10, 1], I, np.diag([1e-20, 1])).result == RESULTS.successful
    with pytest.raises(EstimationError, match="no stabilising solution"):
        solve_care(I, 0 * B, I, np.eye(2))
    with pytest.raises(EstimationError, match="imaginary axis"):
        solve_lyapunov(I, I)
    with pytest.raises(EstimationError, match="NaN"):
        solve_riccati(-I, I, I * np.nan)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: solve_riccati(np.ones((4, 3)), I, I), r"A must have shape \(4, 4\)"),
        (lambda: solve_riccati(I, 1.0, I), "S must be a matrix"),
        (lambda: solve_riccati(I, I, np.tri(4)), "W must be symmetric"),
        (lambda: solve_lyapunov(I * 1j, I), "A must be real"),
        (lambda: solve_lyapunov(I, [[1, 2], [3]]), "W must be a rectangular"),
        (lambda: solve_care(I, np.ones((4, 2)), I, I), r"R must have shape \(2, 2\)"),
        (lambda: solve_care(I, I, I, I, cross=np.ones((2, 4))), "cross must have shape"),
    ],
)
def test_bad_arguments_are_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def test_float32(rng):
    for _ in range(10):
        *matrices, X = filter_problem(rng)
        solution = solve_riccati(*(M.astype(np.float32) for M in matrices))
        assert solution.X.dtype == jnp.float32
        assert_close(solution.X, X, 1e-3)


@pytest.mark.slow
def test_derivatives_in_a_batch_with_failed_members(rng):
    def cost(A, B, Q, R, N):
        X = solve_care(A, B, Q, R, cross=N, throw=False).X
        return (solve_lyapunov(A, X, throw=False).X * weights).sum()

    def reference(A, B, Q, R, N):
        X = scipy.linalg.solve_continuous_are(A, B, (Q + Q.T) / 2, (R + R.T) / 2, s=N)
        return (scipy.linalg.solve_continuous_lyapunov(A, -X) * weights).sum()

    @jax.jit
    @jax.vmap
    def both_modes(point):
        _, forward = jax.linearize(cost, *point)
        reverse = jax.linear_transpose(forward, *point)(1.0)
        return forward(*direction), sum((g * d).sum() for g, d in zip(reverse, direction))

    weights, I2 = rng.normal(size=(2, 2)), np.eye(2)
    A, B, N = stable_matrix(rng, 2), rng.normal(size=(2, 2)), 0.1 * rng.normal(size=(2, 2))
    good, direction = (A, B, I2, I2, N), rng.normal(size=(5, 2, 2))
    failed = [(I2, 0 * B, I2, I2, N), (A, B, I2, 0 * I2, N), (A * np.nan, B, I2, I2, N)]
    difference = (reference(*(good + 1e-6 * direction)) - reference(*(good - 1e-6 * direction))) / 2e-6
    for slopes in both_modes(tuple(np.stack(Ms) for Ms in zip(good, *failed))):
        np.testing.assert_allclose(slopes, [difference, 0, 0, 0], rtol=1e-6)


def test_second_derivative():
    X = lambda a: solve_riccati([[a]], [[1]], [[3]]).X[0, 0]  # a + √(a² + 3)
    assert jax.jit(jax.jacfwd(jax.grad(X)))(1.0) == pytest.approx(3 / 8, rel=1e-12)
