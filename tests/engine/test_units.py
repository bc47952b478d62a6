"""Changing the units of the states, the outputs and time changes no result."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jrobust

close = np.testing.assert_allclose
KEY, TS = jax.random.key(0), np.arange(10) / 2
YS = np.stack([np.ones(10), np.cos(5.4 * TS)], 1)
PRECISIONS = pytest.mark.parametrize(("x64", "decades", "tolerance"), [(True, 12, 2e-6), (False, 5, 2e-3)])


def _f(t, x, u, p):
    """A random walk, an oscillator, and a state that starts at zero with no variance."""
    _, angle, rate, _ = x / p["x"]
    return jnp.array([0, rate, -30 * angle - p["damping"] * rate, angle**3]) * p["x"] / p["t"]


def _h(t, x, u, p):
    return (x / p["x"])[:2] * p["y"]


class Units:
    def __init__(self, x, y, t):
        self.x, self.y, self.t = np.array(x, float), np.array(y, float), float(t)
        params = {"x": self.x, "y": self.y, "t": self.t, "damping": 0.5}
        self.plant = jrobust.Plant(_f, _h, 4, params=params, L=np.diag(1 / self.x))
        self.x0, self.P0 = self.x * [1, 1, 0, 0], self.x**2 * [1, 1, 1, 0]

    def filter(self, continuous=False):
        R = 0.01 * self.y**2 * (self.t if continuous else 1)
        return jrobust.ExtendedKalmanFilter(self.plant, self.x**2 * [1, 0.1, 1, 0] / self.t, R)

    def run(self, function, kind=jrobust.Samples):
        record = kind(TS * self.t, YS * self.y)
        found = function(self.filter(kind is jrobust.Signal), record, x0=self.x0, P0=self.P0)
        return np.asarray(found.x) / self.x, np.asarray(found.P) / np.outer(self.x, self.x)

    def scenario(self):
        times = {"t1": 2 * self.t, "dt": self.t / 8}
        drawn = {
            "params": {"damping": jrobust.Uniform(0.2, 2)},
            "x0": jrobust.Normal(self.x0, self.P0**0.5 / 4),
        }
        return jrobust.Scenario(self.plant, x0_hat=self.x0, P0=self.P0, **times, **drawn)


def plain():
    return Units(np.ones(4), np.ones(2), 1)


def rescaled(decades, count):
    random = np.random.default_rng(decades)
    for i in range(count):
        powers = decades * (random.choice([-1, 1], 7) if i % 2 else random.uniform(-1, 1, 7))
        yield Units(*np.split(10.0**powers, [4, 6])[:2], 10.0 ** powers[6])


def test_the_plain_units_give_the_reference_rate():
    close(plain().run(jrobust.estimate)[0][-1, 2], 2.51661, rtol=1e-5)


@PRECISIONS
@pytest.mark.parametrize(
    "job",
    [(jrobust.estimate,), (jrobust.estimate, jrobust.Signal), (jrobust.smooth,)],
    ids=["samples", "signal", "smooth"],
)
def test_filters_and_smoothers(job, x64, decades, tolerance):
    x, P = plain().run(*job)
    deviations = np.sqrt(np.diagonal(P, axis1=1, axis2=2)).max(0)
    with jax.enable_x64(x64):
        for units in rescaled(decades, 12):
            found = units.run(*job)
            close(found[0] / deviations, x / deviations, atol=10 * tolerance)
            close((found[1] - P) / np.outer(deviations, deviations), 0, atol=tolerance)
            assert np.diagonal(found[1], axis1=1, axis2=2).min() >= 0


@PRECISIONS
def test_studies(x64, decades, tolerance):
    def energies(units):
        study = jrobust.monte_carlo({"k": units.filter(True)}, units.scenario(), n_draws=8, key=KEY)
        return np.asarray(study["k"].error_energy) / units.t

    expected = energies(plain())
    with jax.enable_x64(x64):
        for units in rescaled(decades, 2):
            close(energies(units), expected, rtol=tolerance)


@pytest.mark.slow
def test_tuning():
    def factors(units):
        filter = units.filter(True)
        effort = {"steps": 3, "n_draws": 8, "n_validation": 8, "risk": "mean"}
        tuned = jrobust.tune(filter, units.scenario(), over="R", key=KEY, **effort)
        return tuned.filter.R / filter.R

    close(factors(list(rescaled(12, 2))[1]), factors(plain()), rtol=1e-3)


def test_a_chain_of_integrators_from_nothing():
    plant = jrobust.Plant(lambda t, x, u, p: jnp.append(x[1:], 1.0), lambda t, x, u, p: x[:1], 6)
    filter = jrobust.ExtendedKalmanFilter(plant, [0, 0, 0, 0, 0, 1], 1)
    found = jrobust.estimate(filter, jrobust.Samples([0, 1], [np.nan, np.nan]), x0=np.zeros(6), P0=0)
    factorials = np.cumprod([1, 1, 2, 3, 4, 5, 6])
    close(found.x[-1], 1 / factorials[:0:-1], rtol=1e-5)
    close(np.diag(found.P[-1]), 1 / (factorials[5::-1] ** 2 * np.arange(11, 0, -2)), rtol=1e-5)


def test_a_variance_that_touches_zero_does_not_cross_it():
    plant = jrobust.Plant(lambda t, x, u, p: jnp.array([x[1], -x[0]]), lambda t, x, u, p: x[:1], 2)
    ts = np.arange(40) * np.pi / 2
    record = jrobust.Samples(ts, np.full(40, np.nan))
    found = jrobust.estimate(jrobust.ExtendedKalmanFilter(plant, 0, 1), record, x0=[1, 0], P0=[1, 0])
    assert np.diagonal(found.P, axis1=1, axis2=2).min() >= 0
    close(found.P[:, 0, 0], np.cos(ts) ** 2, atol=1e-5)
