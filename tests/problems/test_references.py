"""The papers' examples against a separate NumPy program for docs/equations.md, which shares no code with jrobust.

It integrated plant and filter as one equation, with SciPy's DOP853 at a relative tolerance of 1e-10.
"""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jrobust
from jrobust import RESULTS, NormBounded

KEY = jax.random.key(0)


def _w(t):
    return 0.04 * jnp.sin(0.3 * t)


def _v(t):
    return 0.03 * jnp.sin(7 * t)


def check_end(run, x_hat, trace, energy):
    np.testing.assert_allclose(run.estimate.x[-1, -len(x_hat) :], x_hat, rtol=1e-5)
    np.testing.assert_allclose([np.trace(run.estimate.P[-1]), run.error_energy], [trace, energy], rtol=1e-5)


def check_escape(filter, scenario, time):
    run = jrobust.simulate(filter, scenario, key=KEY, throw=False)
    assert run.result == RESULTS.riccati_escape
    assert run.t_fail == pytest.approx(time, rel=1e-3)
    assert np.isinf(run.error_energy) and np.isnan(run.estimate.x[-1]).all()


@pytest.fixture(scope="module")
def fm():
    return jrobust.problems.fm().scenario.replace(delta=8 / 9, w=_w, v=_v)


@pytest.mark.parametrize(
    ("kind", "scales", "x_hat", "trace", "energy"),
    [
        (jrobust.ExtendedKalmanFilter, (), (-0.01090650, 0.97803879), 0.015433294, 0.78914622),
        (jrobust.ExtendedHInfFilter, (1,), (-0.01088908, 0.97783166), 0.015510767, 0.7823334),
        (jrobust.ExtendedRobustFilter, (1, 0.8), (-0.01989330, 0.95881461), 0.20307997, 0.1621726),
    ],
)
def test_fm(fm, kind, scales, x_hat, trace, energy):
    run = jrobust.simulate(kind(fm.plant, 0.02, 0.01, *scales), fm, key=KEY)
    np.testing.assert_allclose(run.x[-1], [-0.07504054, 0.93903507], rtol=1e-6)
    check_end(run, x_hat, trace, energy)


def test_fm_escape_names_its_time_and_remedy(fm):
    filter = jrobust.ExtendedRobustFilter(fm.plant, 0.02, 0.01, 1, 0.1)
    check_escape(filter, fm, 0.96539)
    with pytest.raises(jrobust.EstimationError, match=r"t = 0\.96539.*Raise gamma"):
        jrobust.simulate(filter, fm, key=KEY)


@pytest.fixture(scope="module")
def second_order():
    return jrobust.problems.second_order().scenario.replace(delta=[[0, 1], [-1, 0]], w=None, v=None)


def robust_sdre(plant, Q, R, gamma, mu, size):
    """With N = x and E1 = size I. A zero size switches the uncertainty terms off."""
    identity = np.eye(plant.n_states)
    uncertainty = NormBounded(identity * (size > 0), size * identity)
    return jrobust.RobustSDREFilter(plant.replace(uncertainty=uncertainty), Q, R, gamma, mu)


@pytest.mark.usefixtures("quick_compilation")
def test_second_order(second_order):
    plant = second_order.plant
    run = jrobust.simulate(jrobust.SDREFilter(plant, 1, 0.1), second_order, key=KEY)
    np.testing.assert_allclose(run.x[-1], [0.19312945, -0.00276809], rtol=1e-5)
    check_end(run, (0.18994806, 0.01378987), 2.9680248, 0.7782581)
    run = jrobust.simulate(robust_sdre(plant, 1, 0.1, 2, 1, 0), second_order, key=KEY)
    check_end(run, (0.18917404, 0.01328373), 4.6636723, 0.65420479)
    run = jrobust.simulate(robust_sdre(plant, 1, 0.1, 5, 5, 0.1), second_order, key=KEY)
    check_end(run, (0.19295642, 0.00829769), 3.7518615, 0.81545904)


def test_second_order_escapes(second_order):
    check_escape(robust_sdre(second_order.plant, 1, 0.1, 0.5, 0.004, 1), second_order, 1.5999e-6)
    check_escape(robust_sdre(second_order.plant, 1, 0.1, 0.5, 1, 0), second_order, 0.025238)
    for mu in (0.5, 1, 2, 3, 5, 10):
        filter = robust_sdre(second_order.plant, 1, 0.1, np.inf, mu, 1)
        run = jrobust.simulate(filter, second_order, key=KEY, throw=False)
        assert run.result == RESULTS.riccati_escape and run.t_fail < 7


@pytest.fixture(scope="module")
def motor():
    # A coarse grid: the accuracy must come from the steps, not from dt.
    return jrobust.problems.motor().scenario.replace(delta=None, dt=0.5)


@pytest.mark.slow
def test_motor(motor):
    run = jrobust.simulate(jrobust.SDREFilter(motor.plant, 0.04, 0.06), motor, key=KEY)
    assert run.x[-1, 4] == pytest.approx(0.99997909, rel=1e-6)
    check_end(run, [0.99934219], 4.8809381, 42.454329)
    run = jrobust.simulate(jrobust.problems.motor().filters["robust"], motor, key=KEY)
    check_end(run, [0.93725466], 3.0083669, 59.806724)


def test_the_kalman_filter_diverges_on_the_motor_in_a_study_too(motor):
    study = jrobust.monte_carlo(
        {"k": jrobust.ExtendedKalmanFilter(motor.plant, 0.04, 0.06)}, motor, n_draws=3, key=KEY
    )
    np.testing.assert_allclose(study["k"].error_energy, 17739.475, rtol=1e-5)


@pytest.mark.slow
@pytest.mark.usefixtures("quick_compilation")
def test_motor_escapes(motor):
    check_escape(robust_sdre(motor.plant, 0.04, 0.06, 0.7**0.5, 0.008**0.5, 1), motor, 0.0077913)
    check_escape(robust_sdre(motor.plant, 0.04, 0.06, 0.7**0.5, 1, 0), motor, 0.68260)
