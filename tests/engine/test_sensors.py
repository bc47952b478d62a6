"""Records and noise as sensors give them: shared times, holds, varying noise, late samples."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import textbook
from numpy.testing import assert_allclose

import jrobust
from jrobust import ExtendedKalmanFilter, Samples

A, B, C, Q, R = textbook.random_system(0)
TS, YS, US, _ = textbook.random_log(0)
START = {"x0": np.array([1.0, 0, -1]), "P0": np.eye(3) / 2}
DISCRETE = textbook.linear_plant(A, C, B, dt=0.1)
SCALES = 1 + np.arange(len(TS)) % 3


def stream_through(stream, order, R=None):
    state = stream.init(TS[0], **START)
    for k in order:
        state = stream.step(state, TS[k], YS[k], US[k], R=None if R is None else R[k])[0]
    return state


@pytest.mark.parametrize("is_diagonal", [False, True])
def test_a_sample_s_own_R_replaces_the_filter_s(is_diagonal):
    full = SCALES[:, None, None] * (np.diag(np.diag(R)) if is_diagonal else R)
    given = np.where(np.isnan(YS), np.nan, np.diagonal(full, axis1=1, axis2=2)) if is_diagonal else full
    filter = ExtendedKalmanFilter(DISCRETE, Q, 99.0)
    found = jrobust.smooth(filter, Samples(TS, YS, US, R=given), **START)
    x, P = textbook.discrete_filter(A, B, C, Q, full, YS, US, *START.values())
    assert_allclose(found.forward.x, x, atol=1e-12)
    assert_allclose(found.x, textbook.discrete_smoother(A, B, Q, US, x, P)[0], atol=1e-12)
    assert_allclose(stream_through(jrobust.Stream(filter), range(len(TS)), given).P, P[-1], atol=1e-12)


@pytest.mark.slow
def test_weights_may_be_functions_and_see_what_they_close_over():
    def R_at(t, x, u):
        return factor * (1 + jnp.round((t - 2) / 0.1) % 3) * R

    for factor in (1, 2):
        filter = ExtendedKalmanFilter(DISCRETE, _constant_Q, R_at)
        expected = textbook.discrete_filter(
            A, B, C, Q, factor * SCALES[:, None, None] * R, YS, US, *START.values()
        )
        assert_allclose(jrobust.estimate(filter, Samples(TS, YS, US), **START).x, expected[0], atol=1e-12)
    with pytest.raises(jrobust.EstimationError, match="softplus"):
        jrobust.estimate(
            ExtendedKalmanFilter(DISCRETE, Q, lambda t, x, u: 3 - t), Samples(TS, YS, US), **START
        )


def _constant_Q(t, x, u):
    return Q


class Variance(eqx.Module):
    layer: eqx.nn.Linear

    def __call__(self, t, x, u):
        return jnp.exp(self.layer(u))


@pytest.mark.slow
def test_tune_trains_a_network_for_R(tmp_path):
    random = np.random.default_rng(0)
    us = random.uniform(-1, 1, 2000)
    record = Samples(np.arange(2000), np.exp(us - 0.5) * random.normal(size=2000), us)
    plant = jrobust.Plant(lambda t, x, u, p: x, lambda t, x, u, p: x, 1, n_inputs=1, dt=1)
    filter = ExtendedKalmanFilter(plant, 0, Variance(eqx.nn.Linear(1, 1, key=jax.random.key(0))))
    recording = jrobust.Recording(record, x0=[0], P0=0.01)
    jrobust.tune(filter, recording, over="R", key=jax.random.key(0), steps=200).save(tmp_path / "R.npz")
    layer = jrobust.load_tuned(tmp_path / "R.npz", filter).filter.R.layer
    assert_allclose([layer.weight[0, 0], layer.bias[0]], [2, -1], atol=0.2)


@pytest.mark.slow
@pytest.mark.parametrize("dt", [None, 0.1])
def test_samples_at_one_time_act_as_one(dt):
    filter = ExtendedKalmanFilter(textbook.linear_plant(A, C, B, dt=dt), Q, [0.3, 0.5])
    apart = np.where(np.tile(np.eye(2, dtype=bool), (len(TS), 1)), np.repeat(YS, 2, 0), np.nan)
    twice = Samples(np.repeat(TS, 2), apart, np.repeat(US, 2, 0))
    found, expected = (jrobust.smooth(filter, record, **START) for record in (twice, Samples(TS, YS, US)))
    assert_allclose(found.forward.x[1::2], expected.forward.x, atol=1e-9)
    assert_allclose(found.x, np.repeat(expected.x, 2, 0), atol=1e-7)
    assert_allclose(found.log_likelihood, expected.log_likelihood, rtol=1e-9)


@pytest.mark.parametrize(
    ("hold", "areas"), [("forward", [0, 1, 7]), ("backward", [0, 3, 7]), ("linear", [0, 2, 7])]
)
def test_holds_give_their_integrals(hold, areas):
    filter = ExtendedKalmanFilter(textbook.linear_plant([[0]], [[1]], [[1]]), 1, 1)
    ts, us, nothing = [0.0, 1.0, 3.0], [[1.0], [3.0], [2.0]], np.full((3, 1), np.nan)
    assert_allclose(
        jrobust.estimate(filter, Samples(ts, nothing, us, hold=hold)[:], x0=[0], P0=1).x[:, 0], areas
    )
    stream = jrobust.Stream(filter, hold=hold)
    state = stream.step(stream.init(0, [0], 1, u=us[0]), 1.0, nothing[0], us[1])[0]
    ahead = stream.predict(state, 3.0, us[2])
    assert_allclose([ahead.x[0], ahead.P[0, 0], stream.predict(state, 2.0).x[0]], [7, 4, areas[1] + 3])


@pytest.mark.slow
def test_the_linear_smoother_holds_backward_too():
    plant = jrobust.LinearPlant([[-1]], [[1, 0]], [[1]], [[0, 0.5]], [[1]], Bu=[[1]])
    us, smoother = np.sin(5 * TS), jrobust.RobustHInfSmoother(plant, 5.0)
    records = Samples(TS, YS[:, 1], us, hold="backward"), Samples(TS, YS[:, 1], np.roll(us, -1))
    assert_allclose(*(jrobust.smooth(smoother, record, x0=[0], P0=1).x for record in records), atol=1e-9)
    with pytest.raises(ValueError, match="Merge those"):
        jrobust.estimate(smoother, Samples([0, 0], [1, 1], [0, 0]), x0=[0], P0=1)


def test_late_samples_give_the_sorted_record_s_result():
    filter = ExtendedKalmanFilter(DISCRETE, Q, R)
    expected = jrobust.estimate(filter, Samples(TS, YS, US), **START).state
    stream = jrobust.Stream(filter, window=0.45)
    for seed in range(5):
        arrivals = np.argsort(TS + np.random.default_rng(seed).uniform(0, 0.45, len(TS)))
        state = stream_through(stream, arrivals)
        assert state.t == TS[-1] and (np.diff(arrivals) < 0).any()
        assert_allclose(state.x, expected.x, atol=1e-12)
    with pytest.raises(ValueError, match="raise `window`"):
        stream.step(state, TS[-6], YS[0], US[0])
    assert stream.step(state, TS[-5], YS[0], US[0])[0].t == TS[-1]


def test_bad_noise_is_refused():
    with_R = jrobust.Recording(Samples(TS, YS, US, R=np.ones_like(YS)), **START)
    for message, action in {
        "has no effect": lambda: jrobust.tune(
            ExtendedKalmanFilter(DISCRETE, Q, R), with_R, over="R", key=jax.random.key(0)
        ),
        "row 1 is": lambda: Samples([0, 1], [1, 2], R=[1, 0]),
        "must be finite": lambda: Samples([0, 1], [1, 2], R=[1, np.nan]),
        "positive definite": lambda: Samples([0], [[1, 2]], R=[[[1, 2], [2, 1]]]),
        "belongs in the filter": lambda: Samples(TS, YS, R=np.eye(2)),
        "`hold` must": lambda: Samples([0], [1], hold="next"),
        "must return a scalar": lambda: ExtendedKalmanFilter(DISCRETE, Q, lambda t, x, u: x),
        "those three": lambda: ExtendedKalmanFilter(DISCRETE, lambda t: 1, R),
    }.items():
        with pytest.raises((ValueError, TypeError), match=message):
            action()
