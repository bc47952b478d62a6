"""Where steps end: freely, at `dt`, at `max_step` and at `jump_ts`. And how stiff equations are crossed."""

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.linalg import expm, solve_continuous_are, solve_continuous_lyapunov
from textbook import linear_plant

import jrobust
from jrobust._engine.dependence import Dependence, dependence
from jrobust._engine.integrator import make_integrator
from jrobust._study.one_draw import run_draw

close = np.testing.assert_allclose
KEY = jax.random.key(0)
PULSE_AT_6 = 100 * (1 - np.exp(-0.01)) * np.exp(-0.155)


def observe(t, x, u, p):
    return x[:1]


def steps_and_energy(f, x0, options=(), **fields):
    """Of a filter that knows the model and ignores the measurements, and starts at zero."""
    plant = jrobust.Plant(f, observe, len(x0))
    scenario = jrobust.Scenario(plant, t1=10, dt=0.01, x0=x0, x0_hat=None, P0=0, **fields)
    filter, integrator = jrobust.ExtendedKalmanFilter(plant, 0, 1), make_integrator(dict(options))
    run = lambda: run_draw(filter, scenario, scenario.draw(KEY), scenario.grid(), integrator, save=False)
    progress = jax.jit(run)().progress
    return int(progress.spent), float(progress.y.integrals[0])


@pytest.mark.parametrize(("options", "least", "most"), [({}, 1, 60), ({"max_step": 0.05}, 200, 230)])
def test_an_autonomous_run_steps_freely_up_to_max_step(options, least, most):
    steps, energy = steps_and_energy(lambda t, x, u, p: -0.3 * x, [1.0], options)
    assert least <= steps <= most
    close(energy, (1 - np.exp(-6)) / 0.6, rtol=1e-8)


@pytest.mark.parametrize(
    "arguments",
    [
        (lambda t, x, u, p: -jnp.exp(-(((t - 5) / 0.02) ** 2)) * x, [1.0], {}, {}),
        (lambda t, x, u, p: jnp.where(x > 2, x, 0.0), [1.0], {}, {}),
        (lambda t, x, u, p: 0 * x, [1.0], {}, {"w": jrobust.WhiteNoise(1e-6)}),
        (lambda t, x, u, p: 0 * x, [1.0], {"max_step": 0.01}, {}),
    ],
    ids=["time", "a jump with the state", "held noise", "max_step"],
)
def test_otherwise_dt_bounds_the_step(arguments):
    *model, fields = arguments
    assert 1000 <= steps_and_energy(*model, **fields)[0] < 1200


def test_dependence_is_read_through_calls_and_loops():
    def function(unused, smooth, kinked, jumping):
        looped = jax.lax.fori_loop(0, 3, lambda i, y: jnp.floor(y), jumping)
        return jax.jit(lambda a, b: jax.nn.softplus(b))(unused, smooth) + jnp.interp(
            kinked, *jnp.eye(2)
        ), looped

    assert dependence(function, 1.0, 1.0, 1.0, 1.0) == list(Dependence)


def test_a_table_that_holds_its_values_jumps():
    ts = jnp.arange(3.0)
    assert dependence(lambda t: ts[jnp.searchsorted(ts, t)], 0.5) == [Dependence.JUMPS]


def pulse(**options):
    plant = jrobust.Plant(lambda t, x, u, p: -0.1 * x + 10 * ((t > 4.35) & (t < 4.45)), observe, 1)
    record = jrobust.Samples(np.arange(7), np.full(7, np.nan))
    return jrobust.estimate(jrobust.ExtendedKalmanFilter(plant, 1, 1), record, x0=[0], P0=1, **options).x[
        -1, 0
    ]


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    "options",
    [
        {"jump_ts": [4.45, 2, 4.35, 99]},
        {"max_step": 0.05},
        {"jump_ts": [4.35, 4.45], "solver": diffrax.Tsit5()},
    ],
    ids=["jump_ts", "max_step", "a chosen solver"],
)
def test_both_remedies_find_a_short_pulse(options, quick_compilation):
    close(pulse(**options), PULSE_AT_6, rtol=1e-5)


def test_a_model_that_branches_on_time_is_warned_of():
    with pytest.warns(UserWarning, match="branches on time.*jump_ts.*max_step"):
        pulse()


def pushed_by(w, **options):
    plant = jrobust.Plant(lambda t, x, u, p: -0.1 * x, lambda t, x, u, p: x, 1)
    scenario = jrobust.Scenario(plant, t1=6, dt=1, x0=[0], x0_hat=[0], P0=1, w=w)
    filter = jrobust.ExtendedKalmanFilter(plant, 1, 1)
    return jrobust.simulate(filter, scenario, key=jax.random.key(0), **options).x[-1, 0]


@pytest.mark.filterwarnings("error")
def test_a_scenarios_own_pulse_is_warned_of_but_not_its_step():
    w = lambda t: jnp.where((t[None] > 4.35) & (t[None] < 4.45), 10.0, 0)
    with pytest.warns(UserWarning, match="scenario's `w` branches on time.*jump_ts"):
        pushed_by(w)
    close(pushed_by(w, jump_ts=[4.35, 4.45]), PULSE_AT_6, rtol=1e-5)
    close(pushed_by(lambda t: jnp.where(t > 4.35, 1.0, 0)[None]), 10 * (1 - np.exp(-0.165)), rtol=1e-5)


@pytest.mark.slow
def test_a_gap_of_a_million_time_constants_and_its_gradient():
    A = np.array([[0, 1], [-400, -10]])
    record = jrobust.Samples([0, 1, 2e5], [1, 1, np.nan])

    def last(q):
        filter = jrobust.ExtendedKalmanFilter(linear_plant(A, [[1, 0]]), jnp.array([0, q]), 1)
        return jrobust.estimate(filter, record, x0=[1, 0], P0=1, max_steps=5000).P[-1]

    stationary = solve_continuous_lyapunov(A, -np.diag([0, 1]))
    close(last(1.0), stationary, rtol=1e-6, atol=1e-10)
    close(jax.grad(lambda q: last(q)[1, 1])(1.0), stationary[1, 1], rtol=1e-6)


def test_a_fast_mode_beside_a_slow_one_is_accurate_and_not_merely_stable():
    A = np.array([[-1e6, 1e6, 0], [0, -0.1, 1], [0, -1, -0.1]])
    filter = jrobust.ExtendedKalmanFilter(linear_plant(A, [[1, 0, 0]]), 0, 1)
    found = jrobust.estimate(filter, jrobust.Samples([0, 10], [np.nan, np.nan]), x0=[0, 1, 0], P0=1)
    close(found.x[-1], expm(10 * A)[:, 1], rtol=2e-5)
    close(found.P[-1], expm(10 * A) @ expm(10 * A).T, atol=2e-6)


def test_a_tiny_R_on_a_long_signal():
    A, C, ts = np.array([[0, 1], [-1, 0]]), np.array([[1, 0]]), np.arange(2001) / 10
    filter = jrobust.ExtendedKalmanFilter(linear_plant(A, C), 1, 1e-14)
    found = jrobust.estimate(filter, jrobust.Signal(ts, np.sin(ts)), x0=[0, 0], P0=1, max_steps=5000)
    close(found.x[:, 0], np.sin(ts), atol=1e-6)
    close(found.P[-1], solve_continuous_are(A.T, C.T, np.eye(2), 1e-14), rtol=1e-4)


def test_a_stiff_study_and_a_stiff_stream():
    plant = linear_plant([[-1e7]], [[1]])
    filter = jrobust.ExtendedKalmanFilter(plant, 1, 1)
    scenario = jrobust.Scenario(plant, t1=2, dt=1, x0=[0], x0_hat=[0], P0=0, w=[1e7], sample_period=1)
    close(jrobust.monte_carlo({"k": filter}, scenario, n_draws=3, key=KEY)["k"].error_energy, 2, rtol=1e-6)
    stream = jrobust.Stream(filter)
    close(stream.step(stream.init(0, [1], 1), 5, [np.nan])[0].P, [[0.5e-7]], rtol=1e-6)


def test_a_state_that_is_only_rounding_does_not_stall_a_run():
    f = lambda t, x, u, p: jnp.array([jnp.cos(t), jnp.sin(x[0]) ** 2 + jnp.cos(x[0]) ** 2 - 1])
    filter = jrobust.ExtendedKalmanFilter(jrobust.Plant(f, observe, 2), 0, 1)
    found = jrobust.estimate(filter, jrobust.Samples([0, 1, 2], np.full(3, np.nan)), x0=[0.3, 0], P0=0)
    close(found.x[-1], [0.3 + np.sin(2), 0], atol=1e-6)
