"""Banks of filters, against FilterPy's IMM and against Bayes' rule."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.special
import textbook
from filterpy import kalman
from numpy.testing import assert_allclose

import jrobust
from jrobust import ExtendedKalmanFilter, FilterBank, Samples

A, B, C, Q, R = textbook.random_system(0)
START = {"x0": np.array([1.0, 0, -1]), "P0": np.eye(3) / 2}
MODELS = [(A, Q), (A / 2, 5 * Q)]
TRANSITION = np.array([[0.9, 0.1], [0.3, 0.7]])


def members(dt):
    return [ExtendedKalmanFilter(textbook.linear_plant(A, C, B, dt=dt), Q, R) for A, Q in MODELS]


@pytest.mark.parametrize("dt", [0.1, None])
def test_the_interacting_bank_is_filterpy_s(dt):
    ys, filters = np.random.default_rng(1).normal(size=(20, 2)), []
    for F, W in MODELS:
        each = kalman.KalmanFilter(3, 2)
        each.F, _, each.Q = (F, B, W) if dt else textbook.discretise(F, B, W, 0.1)
        each.x, each.P, each.H, each.R = START["x0"].copy(), START["P0"].copy(), C, R
        filters.append(each)
    theirs, rows = kalman.IMMEstimator(filters, np.full(2, 0.5), TRANSITION), []
    # Our first sample comes before any transition.
    theirs.cbar = theirs.mu.copy()
    for k, y in enumerate(ys):
        if k:
            theirs.predict()
        theirs.update(y)
        rows.append((theirs.x.copy(), theirs.P.copy(), theirs.mu.copy()))
    bank, record = FilterBank(members(dt), TRANSITION), Samples(0.1 * np.arange(20), ys, np.zeros(20))
    found = jrobust.estimate(bank, record, **START)
    for ours, column in zip((found.x, found.P, found.weights), zip(*rows)):
        assert_allclose(ours, column, atol=1e-12 if dt else 1e-6)


def test_samples_at_one_time_see_one_mode():
    bank = FilterBank([member.with_R(jnp.array([0.3, 0.5])) for member in members(None)], TRANSITION)
    ts, ys = 0.1 * np.arange(10), np.random.default_rng(2).normal(size=(10, 2))
    apart = np.where(np.tile(np.eye(2, dtype=bool), (10, 1)), np.repeat(ys, 2, 0), np.nan)
    together = np.where(np.arange(20)[:, None] % 2, np.repeat(ys, 2, 0), np.nan)
    runs = [
        jrobust.estimate(bank, Samples(np.repeat(ts, 2), rows, np.zeros(20)), **START)
        for rows in (apart, together)
    ]
    assert_allclose(*(run.weights[1::2] for run in runs), atol=1e-9)
    with pytest.raises(ValueError, match="cannot be changed"):
        jrobust.Stream(bank).step(dataclasses.replace(runs[0].state, x=runs[0].state.x + 1), 1.0, ys[0], [0])


@pytest.mark.slow
def test_the_static_bank_weighs_by_likelihood_smooths_and_continues():
    ts, ys, us, _ = textbook.random_log(0)
    record, bank = Samples(ts, ys, us), FilterBank(members(0.1))
    runs = [jrobust.smooth(member, record, **START) for member in bank.filters]
    weights = scipy.special.softmax([run.log_likelihood for run in runs])
    found = jrobust.smooth(bank, record, **START)
    assert_allclose(found.forward.weights[-1], weights, rtol=1e-9)
    assert_allclose(found.x, np.tensordot(weights, [run.x for run in runs], 1), atol=1e-12)

    stream = jrobust.Stream(bank)
    state = jrobust.estimate(bank, record[:10], **START).state
    for row in zip(ts[10:], ys[10:], us[10:]):
        state = stream.step(state, *row)[0]
    assert_allclose(state.weights, weights, rtol=1e-9)
    assert_allclose(state.P, found.P[-1], atol=1e-12)


def test_a_bank_from_ranges_finds_the_parameter_on_a_continuous_measurement():
    plant = jrobust.Plant(
        lambda t, x, u, p: u - p["a"] * x,
        lambda t, x, u, p: x,
        1,
        n_inputs=1,
        params={"a": 2.0},
        ranges={"a": (1, 4)},
    )
    bank = FilterBank.from_ranges(ExtendedKalmanFilter(plant, 1e-3, 1e-3))
    assert [float(member.plant.params["a"]) for member in bank.filters] == [1.5, 2.5, 3.5]
    scenario = jrobust.Scenario(plant, t1=10, dt=0.5, x0=[0], x0_hat=[0], P0=0.1, u=[1], params={"a": 3.5})
    run = jrobust.simulate(bank, scenario, key=jax.random.key(0))
    assert run.estimate.weights[-1, 2] > 0.999 and abs(run.error[-1, 0]) < 1e-4
    assert_allclose(run.estimate.weights.sum(1), 1)


def test_angles_are_mixed_the_short_way_round():
    turn = lambda rate: jrobust.Plant(
        lambda t, x, u, p: x + p, lambda t, x, u, p: x, 1, dt=1, params=rate, angle_states=[0]
    )
    bank = FilterBank([ExtendedKalmanFilter(turn(rate), 0, 1) for rate in (3.1, -3.1)])
    found = jrobust.estimate(bank, Samples([0, 1], [np.nan, np.nan]), x0=[0], P0=0)
    assert_allclose([abs(found.x[1, 0]), found.P[1, 0, 0]], [np.pi, (np.pi - 3.1) ** 2])


@pytest.mark.slow
def test_tuning_moves_a_shared_weight_once_and_keeps_the_transition_a_probability(tmp_path):
    ts, ys, us, _ = textbook.random_log(0)
    bank = FilterBank(members(0.1), TRANSITION)
    recording = jrobust.Recording(Samples(ts, ys, us), **START)
    tuned = jrobust.tune(
        bank, recording, over=("Q", "R", "clip", "transition"), key=jax.random.key(0), steps=5
    )
    assert list(tuned.values) == ["filters.0.Q", "filters.1.Q", "R", "clip", "transition"]
    assert tuned.training.after.mean < tuned.training.before.mean
    assert_allclose(tuned.filter.transition.sum(1), 1)
    tuned.save(tmp_path / "bank.npz")
    for member in jrobust.load_tuned(tmp_path / "bank.npz", bank).filter.filters:
        assert_allclose(member.R, tuned.values["R"])


def test_bad_banks_are_refused():
    wide = textbook.linear_plant(A, C, B, ranges={"A": (A - 1, A + 1)})
    for message, action in {
        "differ in `dt`": lambda: FilterBank([members(0.1)[0], members(None)[0]]),
        "Transpose it": lambda: FilterBank(members(0.1), TRANSITION.T),
        "one or more filters": lambda: FilterBank([]),
        "no `ranges`": lambda: FilterBank.from_ranges(members(0.1)[0]),
        "use `augment`": lambda: FilterBank.from_ranges(ExtendedKalmanFilter(wide, 1, 1)),
    }.items():
        with pytest.raises((ValueError, TypeError), match=message):
            action()
