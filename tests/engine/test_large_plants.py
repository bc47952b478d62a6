"""Plants whose steps are too long to unroll, and plants that run as dense matrices, against SciPy."""

import jax
import numpy as np
import pytest
from scipy.linalg import solve_continuous_are
from textbook import kalman, linear_plant

import jrobust

pytestmark = pytest.mark.usefixtures("quick_compilation")

close = np.testing.assert_allclose


def chain(n):
    random = np.random.default_rng(n)
    return np.eye(n, k=1) - np.eye(n, k=-1) - np.diag(random.uniform(0.5, 1, n)), random.normal(size=(2, n))


@pytest.mark.parametrize("n", [7, 15])
def test_a_batch_settles_on_scipys_riccati_solution(n):
    A, C = chain(n)

    def settled(gamma):
        filter = jrobust.ExtendedHInfFilter(plant, 1, 0.1, gamma)
        return jrobust.estimate(filter, jrobust.Signal([0, 30], np.zeros((2, 2))), x0=np.ones(n), P0=0.1).P[
            -1
        ]

    plant, gammas = linear_plant(A, C), np.array([3.0, 9.0])
    for P, gamma in zip(jax.vmap(settled)(gammas), gammas):
        weights = np.diag([0.1, 0.1, *n * [-(gamma**2)]])
        close(P, solve_continuous_are(A.T, np.vstack([C, np.eye(n)]).T, np.eye(n), weights), atol=1e-6)
        assert np.array_equal(P, P.T)


def test_correlated_noise_in_dense_products():
    (A, C), B, D = chain(15), np.eye(15, 17), np.eye(2, 17) + np.eye(2, 17, 15)
    filter = jrobust.RobustHInfFilter(jrobust.LinearPlant(A, B, C, D, np.eye(15)), np.inf)
    found = jrobust.estimate(filter, jrobust.Signal([0, 30], np.zeros((2, 2))), x0=np.ones(15), P0=1e6)
    close(found.P[-1], solve_continuous_are(A.T, C.T, B @ B.T, D @ D.T, s=B @ D.T), atol=1e-6)


@pytest.mark.slow
def test_a_smoother_whose_pairs_of_states_are_large():
    (A, C), random, n = chain(8), np.random.default_rng(0), 8
    ts, ys, us, B = np.arange(9) / 2, random.normal(size=(9, 2)), random.normal(size=(9, 1)), np.ones((n, 1))
    filter = jrobust.ExtendedKalmanFilter(linear_plant(A, C, B), 1, 0.1)
    found = jrobust.smooth(filter, jrobust.Samples(ts, ys, us), x0=np.zeros(n), P0=1, layout="matrix")
    x, P = kalman(A, B, C, np.eye(n), 0.1 * np.eye(2), ts, ys, us, np.zeros(n), np.eye(n))[1]
    close(found.x, x, atol=1e-5)
    close(found.P, P, atol=1e-5)
