"""Every filter against every entry point. A pair either works or is refused with a reason."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jrobust
from jrobust import RESULTS

pytestmark = pytest.mark.usefixtures("quick_compilation")

KEY = jax.random.key(0)
RECORD = jrobust.Samples([0, 0.1, 0.3], [[1], [np.nan], [0.5]])
UNCERTAINTY = jrobust.NormBounded([[0.3]], [[1]])
PLANT = jrobust.LinearPlant([[-1]], [[1, 0]], [[1]], [[0, 0.5]], [[1]], uncertainty=UNCERTAINTY)
DISCRETE = jrobust.LinearPlant([[0.7]], [[0.3, 0]], [[1]], [[0, 0.5]], [[1]], dt=0.1, uncertainty=UNCERTAINTY)
# A turn about the first axis, which is measured and springs back.
TURNING = jrobust.Plant(
    lambda t, x, u, p: -x[1] * jnp.array([-x[1], x[0], x[3], -x[2]]),
    lambda t, x, u, p: 2 * x[:1] * x[1],
    4,
    quaternions=[range(4)],
    G=np.eye(3)[:, :1],
    L=np.eye(3)[:1],
    uncertainty=jrobust.NormBounded([[0, 0.6, 0, 0]], np.eye(3)[:, :1]),
)


class Row(NamedTuple):
    make: object
    over: str
    refused: set
    """The entry points that make no sense for it."""
    plant: object = PLANT

    @property
    def start(self):
        return {"x0": self.plant.origin()[1], "P0": 0.3}

    @property
    def scenario(self):
        x0 = (
            jrobust.Uniform([1, -0.3, 0, 0], [1, 0.3, 0, 0])
            if self.plant is TURNING
            else jrobust.Uniform(-1, 1)
        )
        drawn = {"x0": x0, "w": jrobust.WhiteNoise(), "delta": jrobust.Ball()}
        return jrobust.Scenario(self.plant, t1=1, dt=0.1, x0_hat=None, P0=0.3, **drawn)


def _varying_R(t, x, u):
    return 0.25 + t / 10


def bank(plant, transition=None):
    members = (
        jrobust.ExtendedKalmanFilter(plant, 1, 0.25),
        jrobust.UnscentedKalmanFilter(plant, 3, _varying_R),
    )
    return jrobust.FilterBank(members, transition)


NO_GAMMA = {"least_gamma", "guarantee"}
ROWS = {
    "robust": Row(lambda: jrobust.ExtendedRobustFilter(PLANT, 1, 0.25, 3, 1), "epsilon", set()),
    "robust_sdre": Row(lambda: jrobust.RobustSDREFilter(PLANT, 1, 0.25, 3, 1), "mu", set()),
    "hinf": Row(lambda: jrobust.ExtendedHInfFilter(PLANT, 1, 0.25, 3), "gamma", set()),
    "kalman": Row(lambda: jrobust.ExtendedKalmanFilter(PLANT, 1, 0.25), "Q", NO_GAMMA),
    "unscented": Row(lambda: jrobust.UnscentedKalmanFilter(PLANT, 1, _varying_R), "Q", NO_GAMMA),
    "sdre": Row(lambda: jrobust.SDREFilter(PLANT, 1, 0.25), "Q", NO_GAMMA),
    "algebraic": Row(lambda: jrobust.SDREFilter(PLANT, 1, 0.25, algebraic=True), "Q", NO_GAMMA | {"smooth"}),
    "linear": Row(
        lambda: jrobust.RobustHInfFilter(PLANT, 3, 1, steady=True), "epsilon", {"guarantee", "smooth"}
    ),
    "smoother": Row(lambda: jrobust.RobustHInfSmoother(PLANT, 3), "gamma", {"guarantee", "stream"}),
    "state_space": Row(
        lambda: jrobust.StateSpaceFilter(PLANT, [[-2]], [[1]], [[1]]), "B", NO_GAMMA | {"smooth"}
    ),
    "bank": Row(lambda: bank(PLANT), "filters.0.Q", NO_GAMMA),
    "interacting": Row(
        lambda: bank(DISCRETE, [[0.9, 0.1], [0.2, 0.8]]), "filters.1.Q", NO_GAMMA | {"smooth"}, DISCRETE
    ),
    "discrete": Row(lambda: jrobust.RobustSDREFilter(DISCRETE, 1, 0.25, 3, 1), "mu", {"guarantee"}, DISCRETE),
    "quaternion": Row(
        lambda: jrobust.ExtendedRobustFilter(TURNING, 1, 0.25, 3, 1), "epsilon", {"guarantee"}, TURNING
    ),
}


def stream(filter, row):
    live = jrobust.Stream(filter)
    state, info = live.step(live.init(0.0, spacing=0.1, **row.start), 0.0, [1.0])
    return 0 < info.z[0] < 1 and state.result == RESULTS.successful


def study(filter, row):
    results = jrobust.monte_carlo({"f": filter}, row.scenario, n_draws=3, key=KEY)
    return np.isclose(results["f"].error_energy[2], results.replay("f", 2).error_energy, rtol=1e-9)


def tune(filter, row):
    effort = {"steps": 2, "n_draws": 8, "n_validation": 8, "check_attack": False}
    tuned = jrobust.tune(filter, row.scenario, over=row.over, key=KEY, risk="mean", **effort)
    moved = tuned.history[row.over][0] != tuned.history[row.over][1]
    return tuned.validated and moved.all() and tuned.training.after.mean <= 1.01 * tuned.training.before.mean


def attack(filter, row):
    """The bound comes from `simulate`, so this also compares a single run with the batch."""
    found = jrobust.worst_case(filter, row.scenario, key=KEY, n_starts=2, steps=2)
    first, *_, last = found.history
    return (last > first).all() and np.isclose(found.lower_bound, last.max(), rtol=1e-9)


def smooth(filter, row):
    found = jrobust.smooth(filter, RECORD, **row.start)
    return np.allclose(found.x[-1], found.forward.x[-1]) and found.z[0] > found.forward.z[0]


ENTRY_POINTS = {
    "estimate": lambda filter, row: 0 < jrobust.estimate(filter, RECORD, **row.start).z[-1, 0] < 1,
    "smooth": smooth,
    "stream": stream,
    "monte_carlo": study,
    "tune": tune,
    "worst_case": attack,
    "least_gamma": lambda filter, row: 0.1 < jrobust.least_gamma(filter, row.scenario, n_draws=2) < 3,
    "guarantee": lambda filter, row: jrobust.guarantee(filter, row.scenario, key=KEY).index < 9,
}


SEARCHES = "tune", "worst_case", "least_gamma"


@pytest.mark.parametrize(
    "entry_point",
    [pytest.param(name, marks=[pytest.mark.slow] * (name in SEARCHES)) for name in ENTRY_POINTS],
)
@pytest.mark.parametrize("name", ROWS)
def test_pairing(name, entry_point):
    row = ROWS[name]
    if entry_point in row.refused:
        with pytest.raises(TypeError, match="Use |no gamma"):
            ENTRY_POINTS[entry_point](row.make(), row)
    else:
        assert ENTRY_POINTS[entry_point](row.make(), row)
