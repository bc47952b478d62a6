"""The precision watch on discrete time, attitudes, sigma points and banks. Float64 says whether it should speak."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jrobust
from jrobust import ExtendedKalmanFilter, Samples, UnscentedKalmanFilter

pytestmark = pytest.mark.usefixtures("quick_compilation")

TS, NOISE = np.arange(400) / 8, np.random.default_rng(0).normal(size=(400, 1))


def cart(dt=None):
    f = lambda t, x, u, p: jnp.array([x[1], 0]) if dt is None else jnp.array([x[0] + dt * x[1], x[1]])
    return jrobust.Plant(f, lambda t, x, u, p: x[:1], 2, dt=dt)


def watched(x64, run):
    with jax.enable_x64(x64), warnings.catch_warnings(record=True) as found:
        warnings.simplefilter("always")
        result = jax.device_get(run())
    return result, " ".join(str(warning.message) for warning in found)


def assert_warned_only_if_wrong(run, words):
    (single, message), (double, silence) = watched(False, run), watched(True, run)
    sigmas = np.sqrt(np.diagonal(double.P, axis1=1, axis2=2))
    in_x = np.abs(single.x - double.x)[:, -2:] / sigmas[:, -2:]
    in_P = np.abs(np.diagonal(single.P, axis1=1, axis2=2) / sigmas**2 - 1)
    assert not silence
    assert bool(in_x.max() > 0.3 or in_P.max() > 0.02) == bool(words), (in_x.max(), in_P.max())
    assert words in message and bool(words) == bool(message), message


FILTERS = {
    "discrete": lambda: ExtendedKalmanFilter(cart(1 / 32), [0, 1e-5], 4),
    "unscented": lambda: UnscentedKalmanFilter(cart(1 / 8), [0, 1e-5], 4),
    "bank": lambda: jrobust.FilterBank([ExtendedKalmanFilter(cart(), [0, q], 4) for q in (1e-4, 1e-3)]),
}


@pytest.mark.slow
@pytest.mark.parametrize("kind", FILTERS)
def test_a_far_origin_and_a_huge_P0(kind):
    def run(origin, P0):
        record = Samples(TS, origin + 1.2 * TS[:, None] + 2 * NOISE)
        return lambda: jrobust.estimate(FILTERS[kind](), record, x0=[origin, 1], P0=P0)

    assert_warned_only_if_wrong(run(0, 10), "")
    assert_warned_only_if_wrong(run(6.4e6, 10), "Rounding in float32")
    assert_warned_only_if_wrong(run(0, 3e9 if kind == "bank" else 1e11), "`P0`")


def test_sigma_points_that_are_too_close():
    """They still find the slope, but lose the curvature."""

    def run(alpha):
        record = Samples(TS, 100 + 1.2 * TS[:, None] + 2 * NOISE)
        curved = lambda: cart(1 / 8).replace(h=lambda t, x, u, p: x[:1] + (x[1] - 1) ** 2 / 2)
        filter = lambda: UnscentedKalmanFilter(curved(), [0, 1e-3], 4, alpha=alpha)
        return lambda: jrobust.estimate(filter(), record, x0=[100, 1], P0=10)

    assert_warned_only_if_wrong(run(1e-3), "Raise `alpha`")
    assert_warned_only_if_wrong(run(0.5), "")


def test_a_samples_own_R_is_the_one_that_counts():
    def run(R):
        record = lambda: Samples(TS, TS[:, None] + R**0.5 * NOISE, R=np.full((400, 1), R))
        return lambda: jrobust.estimate(FILTERS["discrete"](), record(), x0=[0, 1], P0=1e9)

    assert_warned_only_if_wrong(run(1e7), "")
    assert_warned_only_if_wrong(run(1e-3), "`P0`")


@pytest.mark.slow
def test_an_attitude():
    def run(P0):
        def simulated():
            problem = jrobust.problems.attitude()
            filter = problem.filters["kalman"]
            y = np.asarray(filter.plant.h_at(*filter.plant.origin()))
            record = Samples(TS / 10, y + np.random.default_rng(0).normal(size=(400, 6)), np.zeros((400, 3)))
            return jrobust.estimate(filter, record, x0=np.eye(7)[0], P0=P0, throw=False)

        return simulated

    assert_warned_only_if_wrong(run([4e-3] * 3 + [1e-4] * 3), "")
    assert_warned_only_if_wrong(run([1e5] * 3 + [1e-4] * 3), "`P0`")


def test_a_stream_in_discrete_time():
    def run(origin):
        stream = jrobust.Stream(FILTERS["discrete"]())
        state = stream.init(0, [origin, 1], 10)
        for t, noise in zip(TS, NOISE):
            state, _ = stream.step(state, t, origin + 1.2 * t + 2 * noise, R=[4])

    assert not watched(False, lambda: run(0))[1]
    assert "Rounding in float32" in watched(False, lambda: run(6.4e6))[1]
