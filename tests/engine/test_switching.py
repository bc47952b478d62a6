"""Friction, relays, saturation and states with bounds, against closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jrobust

close = np.testing.assert_allclose
KEY = jax.random.key(0)


def position(t, x, u, p):
    return x[:1]


def predicted(plant, x0, ts, P0=0, **options):
    """Few steps are allowed, so a run that chatters fails."""
    filter, record = jrobust.ExtendedKalmanFilter(plant, 0, 1), jrobust.Samples(ts, np.full(len(ts), np.nan))
    return jrobust.estimate(filter, record, x0=x0, P0=P0, **{"max_steps": 1000} | options).x


def block(friction, **params):
    f = lambda t, x, u, p: jnp.array([x[1], p["push"] - p["spring"] * x[0] - p["mu"] * friction(x[1])])
    return jrobust.Plant(f, position, 2, params={"push": 0.0, "spring": 0.0, "mu": 1.0} | params)


BLOCK = block(jnp.sign)
TANK = jrobust.Plant(
    lambda t, x, u, p: -0.1 * jnp.sqrt(x), position, 1, state_names=["level"], bounds={"level": (0, None)}
)


@pytest.mark.parametrize("x64", [True, False])
def test_a_filter_on_a_block_that_stops(x64):
    ts = np.arange(101) / 100
    moving = np.minimum(ts, 0.1)
    with jax.enable_x64(x64):
        filter, record = (
            jrobust.ExtendedKalmanFilter(block(jnp.sign), [0, 1e-4], 1e-8),
            (ts, moving / 10 - moving**2 / 2),
        )
        found = jrobust.estimate(filter, jrobust.Samples(*record), x0=[0, 0.1], P0=1e-6, max_steps=1000)
    close(found.x[-1], [0.005, 0], atol=1e-7)


@pytest.mark.parametrize(
    "friction",
    [
        lambda v: jnp.where(v > 0, 1, jnp.where(v < 0, -1, 0)),
        lambda v: jax.lax.cond(v >= 0, lambda: 1, lambda: -1),
    ],
    ids=["where", "cond"],
)
def test_friction_sticks_however_it_is_written(friction):
    close(predicted(block(friction, push=-0.3), [0, 1], [0, 50])[-1], [1 / 2.6, 0], atol=1e-6)


def test_a_block_on_a_spring_reverses_until_friction_holds_it():
    # Each half period takes 2 from the amplitude, and it stays once the spring pulls with less than 1.
    found = predicted(BLOCK.replace(params={"spring": 1.0}), [6.5, 0], [0, np.pi, 2 * np.pi, 100])
    close(found, [[6.5, 0], [-4.5, 0], [2.5, 0], [-0.5, 0]], atol=3e-5)


def test_a_rising_push_breaks_away():
    plant = jrobust.Plant(lambda t, x, u, p: t - jnp.sign(x), position, 1)
    close(predicted(plant, [0], [0, 0.9, 3])[:, 0], [0, 0, 2], atol=1e-6)


def test_an_end_stop_that_is_never_touched_changes_nothing():
    plant = jrobust.Plant(
        lambda t, x, u, p: jnp.cos(20 * t) + jnp.where(x > 10, -1e8 * (x - 10), 0), position, 1
    )
    close(predicted(plant, [0], np.arange(6), P0=1e-4)[:, 0], np.sin(20 * np.arange(6)) / 20, atol=1e-7)


def test_a_thermostat_arrives_on_time_in_float32():
    with jax.enable_x64(False):
        plant = jrobust.Plant(lambda t, x, u, p: jnp.where(x < 293.15, 0.5, -0.5), position, 1)
        close(predicted(plant, [292.25], np.arange(4))[:, 0], [292.25, 292.75, 293.15, 293.15], rtol=2e-5)


@pytest.mark.filterwarnings("error")
def test_a_block_keeps_up_with_a_moving_belt_and_that_is_no_branch_on_time():
    plant = jrobust.Plant(lambda t, x, u, p: -2 * jnp.sign(x - jnp.sin(t)), position, 1)
    close(predicted(plant, [1], [0, 2, 3])[1:, 0], np.sin([2, 3]), atol=1e-6)


@pytest.mark.slow
def test_two_coupled_joints_stick_in_turn():
    mass = np.array([[1, 0.9], [0.9, 1]])
    f = lambda t, x, u, p: jnp.linalg.solve(mass, np.array([0.2, 0]) - np.array([3, 1]) * jnp.sign(x))
    found = predicted(jrobust.Plant(f, position, 2), [0, 1], [0, 0.5, 5])
    close(found, [[0, 1], [0, 0.5], [0, 0]], atol=1e-6)


@pytest.mark.slow
def test_the_stopping_distance_has_the_right_gradient():
    distance = lambda mu: predicted(BLOCK.replace(params={"mu": mu}), [0, 1], [0, 5], throw=False)[-1, 0]
    close(jax.grad(distance)(2.0), -1 / 8, rtol=1e-4)


def test_a_simulated_block_stays_stuck_under_a_weak_disturbance():
    w = jrobust.Held(jrobust.Uniform([0, -0.9], [0, 0.9]))
    scenario = jrobust.Scenario(BLOCK, t1=2, dt=0.1, x0=[0.3, 0], x0_hat=[0, 0], P0=1, w=w)
    run = jrobust.simulate(jrobust.ExtendedKalmanFilter(BLOCK, 0.1, 0.01), scenario, key=KEY, max_steps=1000)
    close(run.x, np.tile([0.3, 0], (21, 1)), atol=1e-9)
    close(run.estimate.x[-1], [0.3, 0], atol=1e-2)


def test_saturation_and_a_dead_zone():
    f = lambda t, x, u, p: jnp.array([-jnp.clip(x[0], -1, 1), jnp.where(jnp.abs(x[1]) > 1, -x[1], 0)])
    close(predicted(jrobust.Plant(f, position, 2), [3, 3], [0, 4], P0=1)[-1], [np.exp(-2), 1], rtol=1e-5)


@pytest.mark.parametrize("run", [jrobust.estimate, jrobust.smooth])
def test_a_tank_that_empties(run):
    ts = np.arange(41)
    level = np.maximum(1 - ts / 20, 0) ** 2
    record = jrobust.Samples(ts, level + 0.02 * np.random.default_rng(0).normal(size=41))
    found = run(jrobust.ExtendedKalmanFilter(TANK, 1e-4, 4e-4), record, x0=[1], P0=0.01)
    assert found.x.min() >= 0
    close(found.x[:, 0], level, atol=0.04)


def test_a_simulated_tank_empties_on_time_and_stays_empty():
    scenario = jrobust.Scenario(TANK, t1=40, dt=1, x0=[1], x0_hat=[0.5], P0=0.1, sample_period=1)
    run = jrobust.simulate(jrobust.SDREFilter(TANK, 1e-4, 4e-4), scenario, key=KEY)
    close(run.x[:, 0], np.maximum(1 - run.ts / 20, 0) ** 2, atol=1e-6)
    assert run.x.min() == 0 and run.estimate.x.min() >= 0


@pytest.mark.slow
@pytest.mark.usefixtures("quick_compilation")
def test_the_model_is_never_called_outside_its_bounds():
    seen = []

    def f(t, x, u, p):
        jax.debug.callback(seen.append, x)
        return jnp.cos(t)[None]

    plant = jrobust.Plant(f, position, 1, bounds={0: (-0.25, 0.5)})
    found = predicted(plant, [0], [0, np.pi / 2, 2.5, 4.7], layout="matrix")
    close(found[:, 0], [0, 0.5, np.sin(2.5) - 0.5, -0.25], atol=1e-5)
    assert np.min(seen) == -0.25 and np.max(seen) == 0.5


def test_an_estimate_on_its_bound_still_learns():
    stream = jrobust.Stream(jrobust.ExtendedKalmanFilter(TANK, 0, 1))
    state, _ = stream.step(stream.init(0, [0], 1), 0, [0.8])
    close(state.x, [0.4])


@pytest.mark.parametrize(
    ("bounds", "message"),
    [
        ({"depth": (0, 1)}, "`bounds` holds 'depth'"),
        ({"level": (1, 0)}, "lo below hi"),
        ({"level": (np.nan, 1)}, "lo below hi"),
        ({"level": 0}, "must be a pair"),
        ({"level": (0, 1), 0: (0, 2)}, "twice"),
    ],
)
def test_bad_bounds_are_named(bounds, message):
    with pytest.raises(ValueError, match=message):
        TANK.replace(bounds=bounds)


def test_a_start_outside_the_bounds_is_refused():
    with pytest.raises(ValueError, match="level = -1, outside its `bounds`"):
        predicted(TANK, [-1], [0, 1])


@pytest.mark.slow
def test_a_stop_takes_a_few_steps_although_every_sample_knocks_the_estimate_loose():
    ts = np.arange(101) / 100
    record = jrobust.Samples(ts, np.random.default_rng(0).normal(0, 1e-4, 101))
    filter = jrobust.ExtendedKalmanFilter(BLOCK, [0, 1e-4], 1e-8)
    found = jrobust.estimate(filter, record, x0=[0, 0], P0=1e-6, max_steps=6)

    # Between samples the estimate slows at a unit rate until it stops, and P is that of a double integrator.
    x, P, Phi = np.zeros(2), 1e-6 * np.eye(2), np.array([[1, 0.01], [0, 1]])
    for y, estimate in zip(np.ravel(record.ys), found.x):
        K = P[0] / (P[0, 0] + 1e-8)
        x, P = x + K * (y - x[0]), P - np.outer(K, P[0])
        close(estimate, x, rtol=1e-6, atol=1e-12)
        moving = min(abs(x[1]), 0.01)
        x = x + np.sign(x[1]) * np.array([abs(x[1]) * moving - moving**2 / 2, -moving])
        P = Phi @ P @ Phi.T + 1e-4 * np.array([[1e-6 / 3, 1e-4 / 2], [1e-4 / 2, 1e-2]])


def test_a_switch_that_moves_away_does_not_take_the_state_with_it():
    plant = jrobust.Plant(lambda t, x, u, p: -jnp.sign(x - jnp.where(t > 1.3, 2, 0)), position, 1)
    close(predicted(plant, [1], [0, 2, 4], max_step=1)[:, 0], [1, 0.7, 2], atol=1e-6)


@pytest.mark.parametrize("is_fast", [lambda x: jnp.sin(2 * np.pi * x) > 0, lambda x: x % 1 < 0.5])
def test_no_step_passes_over_a_pair_of_switches(is_fast):
    plant = jrobust.Plant(lambda t, x, u, p: jnp.where(is_fast(x), 2.0, 1.0), position, 1)
    close(predicted(plant, [0.2], [0, 7.5], max_steps=5000)[-1], [10.2], rtol=1e-6)


@pytest.mark.slow
def test_the_derivative_of_P_sees_when_a_saturation_ends_and_a_tank_empties():
    f = lambda t, x, u, p: jnp.array([-jnp.minimum(x[0], 1), -jnp.sqrt(x[1])])
    filter = jrobust.ExtendedKalmanFilter(jrobust.Plant(f, position, 2, bounds={1: (0, None)}), [0, 1], 1)
    record = jrobust.Samples([0, 3], [np.nan, np.nan])
    variances = lambda x0: jnp.diag(jrobust.estimate(filter, record, x0=x0, P0=1, throw=False).P[-1])
    # They are exp(−2 (4 − x1)), and 3 − 2 √x2 since an empty tank has forgotten its start.
    found = jax.jacfwd(variances)(jnp.array([2.5, 0.25]))
    close(found, np.diag([2 * np.exp(-3), -2]), rtol=1e-4, atol=1e-6)
