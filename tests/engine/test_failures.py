"""Each failure is named for what it is, and what is only stiff does not fail."""

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.linalg import expm
from textbook import linear_plant

import jrobust
from jrobust import RESULTS, Samples, Signal

pytestmark = pytest.mark.usefixtures("quick_compilation")

KEY = jax.random.key(0)
FIXED = {"solver": diffrax.Heun(), "stepsize_controller": diffrax.ConstantStepSize()}


def escaping(gamma):
    """dP/dt = (γ⁻² − 1) P² from P = 1, which has a pole at t = 1 / (γ⁻² − 1)."""
    return jrobust.ExtendedHInfFilter(linear_plant([[0]], [[1]]), 0, 1, gamma)


def flat(ts):
    return Signal(ts, np.zeros((len(ts), 1)))


@pytest.mark.slow
@pytest.mark.parametrize(
    "options",
    [{}, FIXED, {"solver": diffrax.Tsit5()}, {"rtol": 1e-12}],
    ids=["default", "fixed", "adaptive", "tight"],
)
def test_an_escape_is_timed_even_where_a_fixed_step_would_jump_it(options):
    found = jrobust.estimate(escaping(0.5), flat([0, 0.1, 5]), x0=[0], P0=1, throw=False, **options)
    assert found.result == RESULTS.riccati_escape
    assert found.t_fail == pytest.approx(1 / 3, rel=1e-4)
    assert np.isfinite(found.P[0]).all() and np.isnan(found.P[2]).all()


@pytest.mark.slow
def test_a_failure_marks_its_own_member_of_a_batch_and_spares_the_gradient():
    def final_P(gamma):
        found = jrobust.estimate(escaping(gamma), flat([0, 0.1, 5]), x0=[0], P0=1, throw=False)
        return jnp.where(found.result == RESULTS.successful, found.P[-1, 0, 0], 0), found.result

    slopes, results = jax.vmap(jax.grad(final_P, has_aux=True))(jnp.array([0.5, 2.0, -1.0]))
    assert np.array_equal(results == RESULTS.riccati_escape, [True, False, False])
    assert np.array_equal(results == RESULTS.invalid_input, [False, False, True])
    np.testing.assert_allclose(slopes, [0, -5 * 2 / 8 / 4.75**2, 0], rtol=1e-5)


def test_a_failure_under_jit_raises_at_run_time():
    run = jax.jit(lambda gamma: jrobust.estimate(escaping(gamma), flat([0, 0.1, 5]), x0=[0], P0=1).x)
    with pytest.raises(Exception, match="escapes to infinity"):
        jax.block_until_ready(run(0.5))


@pytest.mark.parametrize("C", [[[1.0, 0.0]], [[1.0, 0.7]]])
@pytest.mark.parametrize("unit", [1.0, 1e-6])
def test_a_stiff_start_matches_the_information_form(C, unit):
    A, C, ts = np.array([[0, 1], [-2, -0.5]]), np.array(C), np.linspace(0, 2, 5)
    filter = jrobust.ExtendedHInfFilter(linear_plant(A, C), 0, 1e-6 * unit**2, 1e9)
    found = jrobust.estimate(filter, flat(ts), x0=[unit, unit], P0=1e6 * unit**2)
    corner = expm(np.block([[A.T, C.T @ C], [np.zeros((2, 2)), -A]]) * 2)
    backward = expm(-2 * A)
    information = 1e-6 * backward.T @ backward + 1e6 * backward.T @ corner[:2, 2:]
    np.testing.assert_allclose(np.asarray(found.P[-1]) / unit**2, np.linalg.inv(information), rtol=1e-3)
    np.testing.assert_allclose(found.x[-1] / unit, 0, atol=1e-6)


def test_a_long_fixed_step_is_not_blamed_on_gamma():
    with pytest.raises(jrobust.EstimationError, match="fixed step is too long"):
        jrobust.estimate(escaping(2.0), flat([0, 0.1, 5]), x0=[0], P0=1e6, **FIXED)


@pytest.mark.slow
@pytest.mark.parametrize(
    "options", [FIXED | {"dt0": 1e-3}, {"solver": diffrax.Kvaerno5()}], ids=["fixed", "implicit"]
)
def test_other_solvers_give_the_closed_form(options):
    found = jrobust.estimate(escaping(2.0), flat([0, 0.1, 5]), x0=[0], P0=1, **options)
    assert found.P[-1, 0, 0] == pytest.approx(1 / 4.75, rel=1e-5)


@pytest.mark.slow
def test_other_solvers_can_be_differentiated():
    final = lambda gamma: (
        jrobust.estimate(escaping(gamma), flat([0, 5]), x0=[0], P0=1, solver=diffrax.Bosh3()).P
    )
    assert jax.grad(lambda gamma: final(gamma)[-1, 0, 0])(2.0) == pytest.approx(-1.25 / 4.75**2, rel=1e-4)


def test_too_few_steps_are_reported():
    found = jrobust.estimate(escaping(2.0), flat([0, 0.1, 5]), x0=[0], P0=1e6, throw=False, max_steps=20)
    assert found.result == RESULTS.max_steps_reached


def _power(t, x, u, p):
    return p["a"] * x**2 + p["b"] * jnp.sqrt(p["c"] + x)


def test_divergence_and_nan_are_told_apart():
    make = lambda a, b, c: jrobust.Plant(_power, lambda t, x, u, p: 0 * x, 1, params={"a": a, "b": b, "c": c})
    square = make(1.0, 0.0, 9.0)
    filter = jrobust.ExtendedKalmanFilter(square, 0, 1)
    scenario = jrobust.Scenario(square, t1=3, dt=0.7, x0=[0.0], x0_hat=[0.0], P0=0)
    for change, result, time in (
        ({"x0": [1.0]}, RESULTS.plant_diverged, 1),
        ({"x0_hat": [0.5]}, RESULTS.estimate_diverged, 2),
        ({"plant": square.replace(params={"a": 0.0, "b": -1.0, "c": 1.0})}, RESULTS.not_finite, 2),
    ):
        run = jrobust.simulate(filter, scenario.replace(**change), key=KEY, throw=False)
        assert run.result == result and run.t_fail == pytest.approx(time, rel=1e-3)


def test_an_undetectable_algebraic_filter_says_so():
    filter = jrobust.SDREFilter(linear_plant([[1]], [[0]]), 1, 1, algebraic=True)
    with pytest.raises(jrobust.EstimationError, match="no stabilising solution"):
        jrobust.estimate(filter, Samples([0, 1], [[0], [0]]), x0=[1], P0=1)
