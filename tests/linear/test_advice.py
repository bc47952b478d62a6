"""Each remedy in a failure of a linear design makes it succeed."""

import re

import jax.numpy as jnp
import numpy as np
import pytest

import jrobust
from jrobust import EstimationError, LinearPlant, NormBounded, RobustHInfFilter, RobustHInfSmoother

pytestmark = pytest.mark.usefixtures("quick_compilation")


def scalar(a=-1.0, N=0.3, c=1.0, b=1.0, d=1.0):
    uncertainty = NormBounded([[N]], (lambda t: jnp.cos(t).reshape(1, 1)) if N == 0.5 else [[1]])
    return LinearPlant([[a]], [[b, 0]], [[c]], [[0, d]], [[1]], uncertainty=uncertainty)


VARYING = scalar(N=0.5)


def run(estimator, t1=20.0, P0=0, kind=jrobust.Signal):
    return jrobust.estimate(estimator, kind(np.linspace(0, t1, 5), np.zeros(5)), x0=[0], P0=P0)


def follow(attempt, message, *remedies):
    with pytest.raises((EstimationError, ValueError), match=message) as caught:
        attempt()
    for remedy in remedies:
        attempt(**remedy)
    return lambda words: float(re.search(rf"{words} ([\d.e+-]*\d)", str(caught.value))[1])


@pytest.mark.slow
@pytest.mark.parametrize(("plant", "why"), [(scalar(a=1), "not stable"), (scalar(N=2), "destabilise")])
def test_no_epsilon_works(plant, why):
    attempt = lambda epsilon=1.0, t1=20.0: run(RobustHInfFilter(plant, 50, epsilon), t1)
    follow(attempt, f"{why}.*Shorten the record.*epsilon=None", {"t1": 0.1}, {"epsilon": None})


def test_epsilon_is_too_large():
    attempt = lambda gamma=50, epsilon=9.0: RobustHInfFilter(scalar(), gamma, epsilon, steady=True)
    number = follow(attempt, "epsilon must be below")
    attempt(epsilon=0.9 * number("must be below"))
    attempt(number("gamma above"), number("epsilon ="))


def test_gamma_is_too_small():
    attempt = lambda gamma=0.1: run(RobustHInfFilter(scalar(), gamma, 1.0))
    attempt(1.01 * follow(attempt, "least gamma at this epsilon")("epsilon is"))


def test_a_large_P0_calls_for_more():
    attempt = lambda gamma=0.9, P0=100: run(RobustHInfFilter(scalar(), gamma, None), P0=P0)
    follow(attempt, "lower P0.*large P0.*`gamma=inf` always works", {"P0": 0.1}, {"gamma": np.inf})


@pytest.mark.slow
def test_uncertainty_that_varies():
    def attempt(gamma=50, epsilon=0.5, t1=20.0, max_panels=512):
        return run(RobustHInfFilter(VARYING, gamma, epsilon, max_panels=max_panels), t1)

    large = lambda epsilon=9.0, t1=20.0: attempt(epsilon=epsilon, t1=t1)
    follow(large, "Lower epsilon, or shorten the record", {"epsilon": 0.5}, {"t1": 0.1})
    follow(lambda gamma=0.1: attempt(gamma), "Raise gamma.$", {"gamma": 50})
    follow(
        lambda max_panels=2: attempt(max_panels=max_panels), "`max_panels`. Raise that", {"max_panels": 512}
    )


def test_a_mode_that_y_does_not_see():
    unstable = lambda c=0: RobustHInfFilter(scalar(a=1, c=c), np.inf, steady=True)
    follow(unstable, "y must see every mode that is not stable", {"c": 1})
    undisturbed = lambda b=0: RobustHInfFilter(scalar(a=0, b=b), np.inf, steady=True)
    follow(undisturbed, "w must excite", {"b": 1})
    stable = lambda c=0, gamma=50: RobustHInfSmoother(scalar(c=c), gamma, None, steady=True)
    follow(stable, "Remove the hidden modes, or use the H2 smoother", {"c": 1}, {"gamma": np.inf})


def test_a_sensor_without_noise():
    follow(lambda d=0: RobustHInfFilter(scalar(d=d), np.inf, steady=True), "D D' is singular", {"d": 1})


@pytest.mark.slow
def test_a_backward_filter_that_loses_its_digits():
    plant = LinearPlant([[-3, 2], [2, -3]], [[1, 0], [0, 0]], [[1, 0]], [[0, 1]], [[1, 0]])

    def attempt(gamma=1e30):
        record = jrobust.Samples([0, 0.1, 0.2, 6.2, 6.3], np.zeros(5))
        return jrobust.smooth(RobustHInfSmoother(plant, gamma, None), record, x0=[0, 0], P0=1)

    follow(attempt, "Qb grew too large.*H2 smoother", {"gamma": np.inf})


@pytest.mark.slow
def test_a_horizon_that_is_too_long():
    A, B = np.diag([-1e-5, -1e4]), [[1e-5, 0], [1, 0]]
    plant = LinearPlant(
        A, B, [[1, 0]], [[0, 1]], [[1, 0]], uncertainty=NormBounded([[0.3, 0]], [[1e-5], [0]])
    )

    def attempt(steady=False):
        filter = RobustHInfFilter(plant, 50, 1.0, steady=steady)
        return jrobust.estimate(filter, jrobust.Signal([0, 1e5], [0, 0]), x0=[0, 0], P0=0)

    follow(attempt, "Use `steady=True`", {"steady": True})
