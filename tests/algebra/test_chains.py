"""Long chains of states, along which weights or units fade by many decades."""

import numpy as np
import pytest
import scipy.linalg

import jrobust

pytestmark = pytest.mark.usefixtures("quick_compilation")

N = 100


def tridiagonal(middle, side, n):
    return middle * np.eye(n) + side * (np.eye(n, k=1) + np.eye(n, k=-1))


def heated_rod():
    """Linear finite elements for a rod that is heated and watched from 0.2 to 0.3, as in CAREX example 18."""
    mass, stiffness = tridiagonal(4, 1, N) / (6 * (N + 1)), 0.01 * (N + 1) * tridiagonal(2, -1, N)
    place = np.arange(1, N + 1)[:, None] / (N + 1)
    patch = ((place >= 0.2) & (place <= 0.3)) / (N + 1)
    return -np.linalg.solve(mass, stiffness), np.linalg.solve(mass, patch), patch @ patch.T


def masses_and_springs():
    n = N // 2
    A = np.block([[np.zeros((n, n)), np.eye(n)], [tridiagonal(-2, 1, n), -0.1 * np.eye(n)]])
    return A, np.concatenate([np.zeros(n), 0.1 ** np.arange(n)])[:, None], np.diag(np.arange(N) == 0) * 1.0


def diffusion_with_a_bell():
    bell = np.exp(-(((np.arange(N) - 30) / 5) ** 2))[:, None]
    return tridiagonal(-2, 1, N), bell, np.eye(N)


def cascade():
    return np.eye(N, k=-1) - np.eye(N), np.eye(N)[:, :1], np.diag(np.arange(N) == N - 1) * 1.0


UNITS = {
    "as given": np.ones(N),
    "drifting": np.geomspace(1e-12, 1e12, N),
    "random": 10 ** np.random.default_rng(0).uniform(-12, 12, N),
}


@pytest.mark.parametrize("units", UNITS)
@pytest.mark.parametrize("problem", [heated_rod, masses_and_springs, diffusion_with_a_bell, cascade])
def test_a_long_chain_has_scipys_solution_in_any_units(problem, units):
    (A, B, Q), d = problem(), UNITS[units]
    expected = scipy.linalg.solve_continuous_are(A, B, Q, np.eye(1), balanced=False)
    X = jrobust.solve_care(A * d / d[:, None], B / d[:, None], Q * np.outer(d, d), np.eye(1)).X
    np.testing.assert_allclose(X / np.outer(d, d), expected, atol=1e-7 * np.abs(expected).max())


def test_a_lyapunov_equation_is_solved_in_drifting_units():
    (A, B, _), d = heated_rod(), UNITS["drifting"]
    expected = scipy.linalg.solve_continuous_lyapunov(A, -B @ B.T)
    X = jrobust.solve_lyapunov(A * d / d[:, None], B @ B.T / np.outer(d, d)).X
    np.testing.assert_allclose(X * np.outer(d, d), expected, atol=1e-9 * np.abs(expected).max())
