"""The robust H∞ filter over a finite horizon."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
from linear_cases import (
    QUICK,
    auxiliary_by_ode,
    filter_by_ode,
    kalman_and_rts,
    matrices,
    rich_plant,
    rich_record,
)
from numpy.testing import assert_allclose

import jrobust
from jrobust import RESULTS, EstimationError, RobustHInfFilter, Samples, Signal, estimate

X0, ZERO = np.array([0.3, -0.2]), np.zeros((2, 2))

pytestmark = pytest.mark.usefixtures("quick_compilation")


@eqx.filter_jit
def X_at(filter, t0, t1, ts):
    prepared, result = filter.prepare(t0, t1)
    return jax.vmap(prepared.preparation.X)(ts), result


def solved_X(plant, epsilon, horizon, to_go, **options):
    filter = RobustHInfFilter(plant, 5, epsilon, shared=True, **options)
    return X_at(filter, jnp.zeros(()), jnp.asarray(float(horizon)), horizon - to_go)


@pytest.mark.parametrize(
    "A, epsilon, horizon",
    [
        ([[-0.6, 2], [-1.5, -0.9]], 0.7, 30),
        ([[-300, 50], [0, -0.5]], 0.7, 3),
        ([[-0.002, 5], [-5, -0.002]], 0.005, 4),
        ([[0.5, 1], [0, 0]], 0.7, 1),
    ],
    ids=["settling", "stiff", "undamped", "unstable"],
)
def test_X_matches_its_equation(A, epsilon, horizon):
    plant, to_go = rich_plant(A), horizon * np.linspace(0, 1, 50) ** 3
    X, result = solved_X(plant, epsilon, horizon, to_go)
    auxiliary = auxiliary_by_ode(plant, epsilon, 0, horizon)
    assert result == RESULTS.successful
    assert_allclose(X, [auxiliary(horizon - tau)[-1] for tau in to_go], rtol=0, atol=1e-7 * np.abs(X).max())


def test_X_does_not_depend_on_the_horizon():
    to_go = np.arange(50) / 8
    assert_allclose(*(solved_X(rich_plant(), 0.7, T, to_go)[0] for T in (7, 2.0**40)), rtol=1e-10)


def test_X_escapes_when_it_should():
    # With A = 0 and one direction in N, X is a tangent.
    plant = rich_plant(ZERO, N=[[1.0, 0]])
    pole = np.pi / 2 / np.linalg.norm([1.0, 0.3, 0, 0.3])
    outcomes = [solved_X(plant, 1.0, factor * pole, np.zeros(50))[1] for factor in (0.9999, 1.0001, 2.5, 1e4)]
    assert outcomes == [RESULTS.successful] + 3 * [RESULTS.uncertainty_riccati_failed]


@pytest.mark.slow
def test_X_for_uncertainty_that_oscillates_and_jumps():
    N = lambda t, xp=np: xp.array([[0.5 * xp.cos(2 * t), -0.2]]) * (t < 50.3)
    E1 = lambda t, xp=np: xp.array([[0.3], [0.6 * xp.sin(t)]])
    plant = rich_plant(N=lambda t, x, u, p: N(t, jnp) @ x, E1=lambda t: E1(t, jnp))
    auxiliary = auxiliary_by_ode(plant, 0.7, 0, 60, lambda t: (N(t), E1(t), np.array([[0.2], [-0.1]])))
    to_go = np.linspace(0, 60, 200)
    X, result = solved_X(plant, 0.7, 60, to_go)
    assert result == RESULTS.successful
    assert_allclose(X, [auxiliary(60 - tau)[-1] for tau in to_go], rtol=0, atol=1e-7)
    assert solved_X(plant, 30.0, 60, to_go)[1] == RESULTS.uncertainty_riccati_failed
    slow = rich_plant(-np.eye(2) / 10, plant.uncertainty.N, plant.uncertainty.E1)
    assert solved_X(slow, 1e-3, 1e5, to_go)[1] != RESULTS.successful


@pytest.mark.parametrize("P0", [ZERO, np.array([[1.0, 0.2], [0.2, 0.5]])])
def test_signal_matches_the_equations(P0):
    plant, record = rich_plant(), rich_record()
    found = estimate(RobustHInfFilter(plant, 3, 0.7, shared=True), Signal(*record), x0=X0, P0=P0, **QUICK)
    x, P = filter_by_ode(plant, auxiliary_by_ode(plant, 0.7, *record[0][[0, -1]]), 3, record, X0, P0)
    assert_allclose(found.x, x, atol=2e-6)
    assert_allclose(found.P, P, atol=2e-6)


@pytest.mark.slow
@pytest.mark.parametrize(
    "gamma, epsilon, result, words",
    [
        (0.2, 0.7, RESULTS.riccati_escape, "forward filter's.*least gamma at this epsilon"),
        (3, 30.0, RESULTS.uncertainty_riccati_failed, "the one for X.*epsilon must be below"),
    ],
)
def test_failures_name_the_equation(gamma, epsilon, result, words):
    filter = RobustHInfFilter(rich_plant(), gamma, epsilon, shared=True)
    with pytest.raises(EstimationError, match=words) as caught:
        estimate(filter, Signal(*rich_record()), x0=X0, P0=ZERO, **QUICK)
    assert caught.value.result == result


@pytest.mark.parametrize("spacing", [0.01, 0.2, 3.0])
def test_samples_give_the_exact_discrete_kalman_filter(spacing):
    plant, record = rich_plant(), rich_record(spacing, gaps=True)
    found = estimate(RobustHInfFilter(plant, np.inf), Samples(*record), x0=X0, P0=ZERO, **QUICK)
    x, P = kalman_and_rts(plant, record, X0, ZERO)[0]
    assert_allclose(found.x, x, atol=2e-6)
    assert_allclose(found.P, P, atol=2e-6)


@pytest.mark.slow
def test_steady_filter_ignores_P0():
    plant, record = rich_plant(), rich_record()
    A, B, C, D, *_ = matrices(plant)
    Q = scipy.linalg.solve_continuous_are(A.T, C.T, B @ B.T, D @ D.T, s=B @ D.T)
    steady = RobustHInfFilter(plant, np.inf, steady=True)
    found = estimate(steady, Signal(*record), x0=X0, P0=7, **QUICK)
    x, P = filter_by_ode(plant, lambda t: (A, B, C, D, None), np.inf, record, X0, Q)
    assert_allclose(found.x, x, atol=2e-6)
    assert_allclose(found.P, P, atol=1e-9)
    found = estimate(steady, Samples(*record), x0=X0, P0=7, **QUICK)
    assert_allclose(found.x, kalman_and_rts(plant, record, X0, Q)[0][0], atol=2e-6)


@pytest.mark.slow
def test_gradients_of_a_batch_with_a_failure_in_it():
    uncertainty = jrobust.NormBounded([[0.5]], [[1.0]])
    plant = jrobust.LinearPlant([[-1]], [[1, 0]], [[1]], [[0.1, 0.3]], [[1]], uncertainty=uncertainty)
    scenario = jrobust.Scenario(plant, t1=3, dt=0.5, x0=None, x0_hat=None, P0=0, w=[1.0, -0.5], delta=[[0.9]])

    def energy(pair):
        filter = RobustHInfFilter(plant, *pair)
        run = jrobust.simulate(filter, scenario, key=jax.random.key(0), throw=False, rtol=1e-8, **QUICK)
        return jnp.where(run.result == RESULTS.successful, run.error_energy, 0), run.result

    steps = 1e-3 * np.array([[0, 0], [1, 0], [-1, 0], [0, 1], [0, -1]])
    pairs = np.vstack([[2.0, 0.8] + steps, [2.0, 40.0], [0.05, 0.8], [2.0, -1.0]])
    (values, results), slopes = jax.jit(jax.vmap(jax.value_and_grad(energy, has_aux=True)))(pairs)
    assert_allclose(slopes[0], (values[1:5:2] - values[2:5:2]) / 2e-3, rtol=1e-4)
    assert np.isfinite(slopes).all()
    for row, failure in enumerate(
        [RESULTS.uncertainty_riccati_failed, RESULTS.riccati_escape, RESULTS.invalid_input]
    ):
        assert (results == failure)[5 + row]
