"""Polytopes for the tests, and their variances by SciPy alone."""

import numpy as np
import scipy.linalg

from jrobust._model.linear_plant import LinearPlant


def example(a, b):
    return LinearPlant(
        [[0, -1 + 0.3 * a], [1, -0.5]], [[-2, 0], [1, 0]], [[-100 + 10 * b, 100]], [[0, 1]], [[1, 0]]
    )


def box(r):
    return [example(a, b) for a in (-r, r) for b in (-r, r)]


def segment(r):
    return [example(-r, -r), example(r, r)]


def sheared(k):
    """Stable vertices whose midpoint has a pole at `k / 2 − 1`, so the worst plant lies inside."""
    B, D = np.eye(2, 3), [[0, 0, 1]]
    return [LinearPlant(A, B, [[1, 0]], D, [[0, 1]]) for A in ([[-1, k], [0, -1]], [[-1, 0], [k, -1]])]


def random_polytope(seed, n_states, n_vertices, n_measured, n_estimated):
    """Every matrix varies, and the process and measurement noises are correlated."""
    rng = np.random.default_rng(seed)
    n_noises = 1 + n_measured
    coupling = rng.normal(size=(n_states, n_states))
    centre = (
        coupling - coupling.T - np.eye(n_states),
        rng.normal(size=(n_states, n_noises)),
        rng.normal(size=(n_measured, n_states)),
        np.eye(n_measured, n_noises, 1),
        rng.normal(size=(n_estimated, n_states)),
    )
    return [LinearPlant(*(M + rng.uniform(-0.3, 0.3, M.shape) for M in centre)) for _ in range(n_vertices)]


def matrices(plant):
    return [np.asarray(getattr(plant, name), np.float64) for name in "ABCDL"]


def error_variance(plant_matrices, filter=None):
    A, B, C, D, L = plant_matrices
    if filter is not None:
        Af, Bf, Cf = (np.asarray(M, np.float64) for M in (filter.A, filter.B, filter.C))
        A = np.block([[A, np.zeros((len(A), len(Af)))], [Bf @ C, Af]])
        B, L = np.vstack([B, Bf @ D]), np.hstack([L, -Cf])
    assert np.linalg.eigvals(A).real.max() < 0
    return np.trace(L @ scipy.linalg.solve_continuous_lyapunov(A, -B @ B.T) @ L.T)


def sampled_worst(vertices, filter=None):
    stacks = [np.array(each) for each in zip(*map(matrices, vertices))]
    inside = np.random.default_rng(1).dirichlet(np.full(len(vertices), 0.4), 300)
    return max(
        error_variance([np.tensordot(weights, M, 1) for M in stacks], filter)
        for weights in np.vstack([np.eye(len(vertices)), inside])
    )


def assert_sound(design, vertices):
    assert sampled_worst(vertices, design.filter) <= design.worst_variance * (1 + 1e-6)
    assert design.lower_bound <= design.worst_variance <= design.upper_bound
    np.testing.assert_allclose(
        error_variance(matrices(design.worst_plant), design.filter), design.worst_variance, rtol=1e-5
    )
