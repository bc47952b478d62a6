"""Missing means missing, however it is written and wherever it enters."""

import collections
import warnings

import jax
import numpy as np
import pandas as pd
import pytest

import jrobust
from jrobust import Samples, Signal

pytestmark = pytest.mark.usefixtures("quick_compilation")

PLANT = jrobust.Plant(lambda t, x, u, p: 0 * x, lambda t, x, u, p: x, 2)
DRIVEN = jrobust.Plant(lambda t, x, u, p: u, lambda t, x, u, p: x, 1, n_inputs=1)
TS = np.arange(4.0)
YS = np.array([[1, 2], [3, 4], [5, 6], [7, np.nan]])
START = {"x0": [0, 0], "P0": 1}
# A constant with a unit prior and unit noise is estimated by the sum over one more than the count.
MEANS = [16 / 5, 12 / 4]
MASKED = np.ma.masked_equal(np.nan_to_num(YS, nan=-999), -999)


def with_gap(gap):
    return [[1, 2], [3, 4], [5, 6], [7, gap]]


FORMS = {
    "masked array": MASKED,
    "masked integers": MASKED.astype(int),
    "masked objects": MASKED.astype(object),
    "masked rows": list(MASKED),
    "deque of masked rows": collections.deque(MASKED),
    "masked constant": with_gap(np.ma.masked),
    "masked scalar": with_gap(np.ma.array(-999.0, mask=True)),
    "None": with_gap(None),
    "NA": with_gap(pd.NA),
    "objects": np.array(with_gap(None)),
    "nullable rows": [pd.array(row, dtype="Float64") for row in with_gap(None)],
}


@pytest.fixture(scope="module")
def kalman():
    return jrobust.ExtendedKalmanFilter(PLANT, 0, 1)


@pytest.fixture(scope="module")
def stream(kalman):
    return jrobust.Stream(kalman)


@pytest.mark.parametrize("form", FORMS)
def test_a_missing_value_is_missing_at_every_entry_point(kalman, stream, form):
    ys = FORMS[form]
    np.testing.assert_array_equal(Signal(TS, ys).ys, YS)
    found = jrobust.estimate(kalman, Samples(TS, ys), **START)
    np.testing.assert_allclose(found.x[-1], MEANS)
    state = stream.init(0, **START)
    for t, y in zip(TS, ys):
        state, _ = stream.step(state, t, y)
    np.testing.assert_allclose(state.x, MEANS)
    np.testing.assert_array_equal(jrobust.Recording(Samples(TS, YS), reference=ys, **START).reference, YS)
    np.testing.assert_array_equal(jrobust.diagnostics(kalman, found, reference=ys).errors, YS - found.x)


def test_a_nullable_data_frame_is_read():
    np.testing.assert_array_equal(Samples(TS, pd.DataFrame(YS).convert_dtypes()).ys, YS)


@pytest.mark.parametrize("gap", [np.ma.array([-999.0], mask=True), [np.ma.masked], [None], [pd.NA]], ids=repr)
def test_a_missing_value_is_refused_where_none_may_be(gap):
    kalman = jrobust.ExtendedKalmanFilter(DRIVEN, 1, 1)
    stream = jrobust.Stream(kalman)
    calls = {
        "us": lambda: Samples([0], [1], [gap]),
        "ts": lambda: Samples(gap, [1]),
        "x0": lambda: stream.init(0, gap, 1),
        "R": lambda: jrobust.ExtendedKalmanFilter(DRIVEN, 1, gap),
        "u": lambda: stream.step(stream.init(0, [0], 1), 1, [1], gap),
    }
    for name, call in calls.items():
        with pytest.raises(ValueError, match=f"`{name}`.*missing"):
            call()


def test_masked_times_parameters_and_matrices_are_refused(stream):
    gap = np.ma.array([-999.0], mask=True)
    with pytest.raises(ValueError, match="`t`"):
        stream.step(stream.init(0, **START), np.ma.array(5.0, mask=True), [1, 2])
    with pytest.raises(ValueError, match="masked"):
        DRIVEN.replace(params={"k": gap})
    with pytest.raises(ValueError, match="A has masked"):
        jrobust.solve_lyapunov([gap], [[1.0]])


def test_a_signal_warns_of_a_channel_that_it_hardly_uses():
    ts, ys = np.arange(100.0), np.ones((100, 3))
    ys[:, 0], ys[::10, 1] = np.nan, np.nan
    with warnings.catch_warnings(action="error"):
        Signal(ts, ys)
    ys[3::2, 2] = np.nan
    with pytest.warns(UserWarning, match="48 of the 51 values in column 2.*`Samples`") as caught:
        Signal(ts, ys)
    assert [warning.filename for warning in caught] == [__file__]


@pytest.mark.parametrize("x64", [True, False])
def test_a_channel_with_the_largest_variance_is_ignored(x64):
    with jax.enable_x64(x64):
        for largest in (np.finfo(float).max, np.finfo(np.float32).max):
            kalman = jrobust.ExtendedKalmanFilter(PLANT, 0, np.diag([1, largest]))
            sampled = jrobust.estimate(kalman, Samples(TS, YS), **START)
            np.testing.assert_allclose(sampled.x[-1], [MEANS[0], 0], atol=1e-5)
            np.testing.assert_allclose(sampled.P[-1], np.diag([1 / 5, 1]), atol=1e-5)
            continuous = jrobust.estimate(kalman, Signal(TS, YS), **START)
            np.testing.assert_allclose(continuous.P[-1], np.diag([1 / 4, 1]), atol=1e-3)


def test_a_weight_that_overflows_is_named():
    with pytest.raises(ValueError, match="`R`.*infinity.*NaN"):
        jrobust.ExtendedKalmanFilter(PLANT, 0, np.diag([1, np.inf]))
    with pytest.raises(ValueError, match="`Q`.*overflows"):
        jrobust.ExtendedKalmanFilter(PLANT, np.diag([1, np.finfo(float).max]), 1)
    with jax.enable_x64(False), pytest.raises(ValueError, match="`Q`.*overflows in float32"):
        jrobust.ExtendedKalmanFilter(PLANT, 1e39, 1)
