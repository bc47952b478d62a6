import control
import jax
import numpy as np
import pytest
import scipy.linalg
from polytopic_cases import matrices, random_polytope

import jrobust
from jrobust._polytopic.design import robust_h2_filter

T1 = 10.0


@pytest.fixture(scope="module")
def vertices():
    return random_polytope(0, 2, 3, 1, 1)


@pytest.fixture(scope="module")
def design(vertices):
    return robust_h2_filter(vertices, method="lee-huang")


def mean_variance_from_rest(plant_matrices, filter):
    """The error variance averaged over `[0, T1]`: the stationary one, less the start-up transient."""
    A, B, C, D, L = plant_matrices
    A = np.block([[A, np.zeros((2, 2))], [filter.B @ C, filter.A]])
    B, L = np.vstack([B, filter.B @ D]), np.hstack([L, -filter.C])
    X, decay = scipy.linalg.solve_continuous_lyapunov(A, -B @ B.T), scipy.linalg.expm(A * T1)
    missing = scipy.linalg.solve_continuous_lyapunov(A, decay @ X @ decay.T - X)
    return np.trace(L @ (X - missing / T1) @ L.T)


@pytest.mark.parametrize("drawn", [False, True], ids=["worst plant", "drawn plants"])
def test_simulation_agrees_with_the_computed_variance(vertices, design, drawn):
    scenario = jrobust.Scenario(
        design.worst_plant,
        t1=T1,
        dt=0.005,
        x0=[0, 0],
        x0_hat=[0, 0],
        P0=1.0,
        w=jrobust.WhiteNoise(1.0),
        params=jrobust.Polytope(vertices if drawn else [design.worst_plant] * 3),
    )
    study = jrobust.monte_carlo(
        {"robust": design.filter}, scenario, n_draws=2048, key=jax.random.key(0), threads=1
    )
    samples = np.asarray(study["robust"].error_energy) / T1

    stacks = [np.array(each) for each in zip(*map(matrices, vertices))]
    weights = np.random.default_rng(0).dirichlet(np.ones(3), 2000)
    plants = (
        list(zip(*(np.tensordot(weights, M, 1) for M in stacks))) if drawn else [matrices(design.worst_plant)]
    )
    computed = np.array([mean_variance_from_rest(plant, design.filter) for plant in plants])
    standard_error = np.sqrt(samples.var() / len(samples) + computed.var() / len(computed))
    assert 3 * standard_error < 0.06 * computed.mean()
    assert abs(samples.mean() - computed.mean()) < 3 * standard_error
    assert samples.mean() < design.upper_bound


def test_estimate_settles_on_the_static_gain_of_the_scipy_system(design):
    ts = np.linspace(0, 30, 61)
    estimate = jrobust.estimate(design.filter, jrobust.Signal(ts, np.ones((61, 1))), x0=[0, 0], P0=1.0)
    system = design.filter.to_scipy()
    np.testing.assert_allclose(
        estimate.z[-1], -(system.C @ np.linalg.solve(system.A, system.B))[0], rtol=1e-4
    )


def test_python_control_finds_the_same_worst_variance(design):
    A, B, C, D, L = matrices(design.worst_plant)
    error = control.ss(A, B, L, np.zeros((1, 2))) - design.filter.to_control() * control.ss(A, B, C, D)
    frequencies = np.tan(np.linspace(0, np.pi / 2, 4001)[:-1] + np.pi / 16000)
    power = (np.abs(error(1j * frequencies)) ** 2).sum(axis=(0, 1))
    assert np.mean(power * (1 + frequencies**2)) / 2 == pytest.approx(design.worst_variance, rel=1e-4)
