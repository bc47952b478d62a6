"""The two-filter smoother over a finite horizon."""

import equinox as eqx
import jax
import numpy as np
import pytest
from linear_cases import (
    QUICK,
    auxiliary_by_ode,
    filter_by_ode,
    kalman_and_rts,
    paper_plant,
    rich_plant,
    rich_record,
)
from numpy.testing import assert_allclose

import jrobust
from jrobust import RESULTS, EstimationError, RobustHInfSmoother, Samples, Signal, smooth

X0, ZERO = np.array([0.3, -0.2]), np.zeros((2, 2))

pytestmark = pytest.mark.usefixtures("quick_compilation")


def sinusoid(smoother, kind=Signal, spacing=0.01):
    """The estimate for y = sin t, and its complex gain in the middle of the record."""
    ts = spacing * np.arange(3001)
    found = smooth(smoother, kind(ts, np.sin(ts)[:, None]), x0=np.zeros(3), P0=0, **QUICK)
    middle = slice(1400, 1600)
    parts = np.linalg.lstsq(np.c_[np.sin(ts), np.cos(ts)][middle], np.array(found.z)[middle, 0])[0]
    return found, complex(*parts)


@pytest.mark.slow
@pytest.mark.parametrize(
    "gamma, epsilon, gain",
    [(30, 0.35, -2.103404 - 3.414618j), (30, 0.3, -2.105230 - 3.101392j), (100, 0.1, -0.299630 - 0.785408j)],
)
def test_middle_of_a_long_record_is_in_steady_state(gamma, epsilon, gain):
    found, measured = sinusoid(RobustHInfSmoother(paper_plant(), gamma, epsilon))
    assert abs(measured - gain) < 1e-4
    assert_allclose(found.x[-1], found.forward.x[-1], rtol=1e-12)


@pytest.mark.slow
def test_samples_converge_to_the_signal():
    smoother = RobustHInfSmoother(paper_plant(), 30, 0.35)
    errors = []
    for spacing in (0.016, 0.008):
        found, gain = sinusoid(smoother, Samples, spacing)
        errors.append(abs(gain - (-2.103404 - 3.414618j)))
        assert np.linalg.eigvalsh(found.forward.P).min() > -1e-12
    assert errors[1] < 0.6 * errors[0] < 0.01
    with pytest.raises(EstimationError, match="backward filter's.*least gamma") as caught:
        sinusoid(RobustHInfSmoother(paper_plant(), 45, 0.1), Samples)
    assert caught.value.result == RESULTS.backward_riccati_failed
    assert 0 < caught.value.t_fail < 30


@pytest.mark.slow
def test_both_filters_and_their_combination_match_the_equations():
    plant, record = rich_plant(), rich_record()
    found = smooth(RobustHInfSmoother(plant, 3, 0.7, shared=True), Signal(*record), x0=X0, P0=0, **QUICK)
    auxiliary = auxiliary_by_ode(plant, 0.7, *record[0][[0, -1]])
    xf, Qf = filter_by_ode(plant, auxiliary, 3, record, X0, ZERO)
    xb, Qb = filter_by_ode(plant, auxiliary, 3, record, xf[-1], np.array(found.backward.P[-1]), sign=-1)
    share = Qf @ np.linalg.inv(Qf + Qb)
    assert_allclose(found.backward.x, xb, atol=5e-6)
    assert_allclose(found.backward.P, Qb, atol=5e-6)
    assert_allclose(found.x, xf + np.einsum("kij,kj->ki", share, xb - xf), atol=5e-6)
    assert_allclose(found.P, share @ Qb, atol=5e-6)


@pytest.mark.parametrize("spacing, P0", [(0.01, ZERO), (0.2, np.eye(2)), (3.0, ZERO), (0.2, 1e5 * np.eye(2))])
def test_h2_smoother_is_rauch_tung_striebel(spacing, P0):
    plant, record = rich_plant(), rich_record(spacing, gaps=True)
    found = smooth(RobustHInfSmoother(plant, np.inf), Samples(*record), x0=X0, P0=P0, **QUICK)
    x, P = kalman_and_rts(plant, record, X0, P0)[1]
    assert_allclose(found.x, x, atol=2e-6)
    assert_allclose(found.P, P, atol=2e-6)


def test_two_filters_on_samples_agree_with_rauch_tung_striebel():
    # Precise, uncorrelated samples make the backward filter forget its start within a few rows.
    params = rich_plant().params | {"B": [[1, 0, 0], [3, 0, 0]], "D": [[0, 0.01, 0], [0, 0.01, 0.02]]}
    plant, record = (
        jrobust.LinearPlant(**params, uncertainty=rich_plant().uncertainty),
        rich_record(1.0, gaps=True),
    )
    found = smooth(RobustHInfSmoother(plant, np.inf), Samples(*record), x0=X0, P0=np.eye(2), **QUICK)
    xf, Qf, xb, Qb = map(np.array, (found.forward.x, found.forward.P, found.backward.x, found.backward.P))
    combined = xf + np.einsum("kij,kj->ki", Qf @ np.linalg.inv(Qf + Qb), xb - xf)
    assert_allclose(combined[:10], kalman_and_rts(plant, record, X0, np.eye(2))[1][0][:10], atol=1e-5)


@pytest.mark.slow
def test_h2_smoother_keeps_its_accuracy_in_float32():
    with jax.enable_x64(False):
        found, gain = sinusoid(RobustHInfSmoother(paper_plant(), np.inf))
    assert found.x.dtype == np.float32
    assert abs(gain - (-2.222222 - 3.333333j)) < 1e-3


def scalar_plant():
    return jrobust.LinearPlant([[-1]], [[1, 0]], [[1]], [[0.1, 0.3]], [[1]])


@pytest.mark.slow
def test_study_gives_the_predicted_variance():
    plant, smoother = scalar_plant(), RobustHInfSmoother(scalar_plant(), 1e3, steady=True)
    noise = jrobust.WhiteNoise(1.0)
    scenario = jrobust.Scenario(
        plant, t1=100, dt=0.02, x0=None, x0_hat=None, P0=0, w=noise, sample_period=0.02
    )
    study = jrobust.monte_carlo({"smoother": smoother}, scenario, n_draws=32, key=jax.random.key(0))
    # The integral of the Wiener smoother's error spectrum, 0.9 / (ω² + 13).
    assert np.mean(study["smoother"].error_energy) / 100 == pytest.approx(0.9 / (2 * np.sqrt(13)), rel=0.05)


@pytest.mark.slow
def test_gradients_of_a_batch_with_a_failure_in_it():
    ts = np.linspace(0, 3, 16)
    record = Signal(ts, np.sin(ts)[:, None])

    def middle(gamma):
        smoother = eqx.tree_at(lambda smoother: smoother.gamma, template, gamma)
        return smooth(smoother, record, x0=[0.0], P0=0, throw=False, rtol=1e-10, **QUICK).z[8, 0]

    template = RobustHInfSmoother(scalar_plant(), 1.0)
    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(middle)))(np.array([1, 1.0001, 0.9999, 0.05]))
    assert float(slopes[0]) == pytest.approx(float(values[1] - values[2]) / 2e-4, rel=1e-4)
    assert np.isnan(values[3]) and np.isfinite(slopes).all()
