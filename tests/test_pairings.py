"""Every filter against every entry point. A pair either works or is refused with a reason."""

import jax
import numpy as np
import pytest

import jrobust
from jrobust import RESULTS

pytestmark = pytest.mark.usefixtures("quick_compilation")

KEY = jax.random.key(0)
PLANT = jrobust.LinearPlant(
    [[-1]], [[1, 0]], [[1]], [[0, 0.5]], [[1]], uncertainty=jrobust.NormBounded([[0.3]], [[1]])
)
SCENARIO = jrobust.Scenario(
    PLANT,
    t1=1,
    dt=0.1,
    x0=jrobust.Uniform(-1, 1),
    x0_hat=None,
    P0=0.3,
    w=jrobust.WhiteNoise(),
    delta=jrobust.Ball(),
)
RECORD = jrobust.Samples([0, 0.1, 0.3], [[1], [np.nan], [0.5]])
START = {"x0": [0], "P0": 0.3}

# Each filter, what to tune in it, and the entry points that make no sense for it.
NO_GAMMA = {"least_gamma", "guarantee"}
FILTERS = {
    "robust": (lambda: jrobust.ExtendedRobustFilter(PLANT, 1, 0.25, 3, 1), "epsilon", set()),
    "robust_sdre": (lambda: jrobust.RobustSDREFilter(PLANT, 1, 0.25, 3, 1), "mu", set()),
    "hinf": (lambda: jrobust.ExtendedHInfFilter(PLANT, 1, 0.25, 3), "gamma", set()),
    "kalman": (lambda: jrobust.ExtendedKalmanFilter(PLANT, 1, 0.25), "Q", NO_GAMMA),
    "sdre": (lambda: jrobust.SDREFilter(PLANT, 1, 0.25), "Q", NO_GAMMA),
    "algebraic": (lambda: jrobust.SDREFilter(PLANT, 1, 0.25, algebraic=True), "Q", NO_GAMMA | {"smooth"}),
    "linear": (
        lambda: jrobust.RobustHInfFilter(PLANT, 3, 1, steady=True),
        "epsilon",
        {"guarantee", "smooth"},
    ),
    "smoother": (lambda: jrobust.RobustHInfSmoother(PLANT, 3), "gamma", {"guarantee", "stream"}),
    "state_space": (
        lambda: jrobust.StateSpaceFilter(PLANT, [[-2]], [[1]], [[1]]),
        "B",
        NO_GAMMA | {"smooth"},
    ),
}


def stream(filter, _):
    live = jrobust.Stream(filter)
    state, info = live.step(live.init(0.0, spacing=0.1, **START), 0.0, [1.0])
    return 0 < info.z[0] < 1 and state.result == RESULTS.successful


def study(filter, _):
    results = jrobust.monte_carlo({"f": filter}, SCENARIO, n_draws=3, key=KEY)
    return np.isclose(results["f"].error_energy[2], results.replay("f", 2).error_energy, rtol=1e-9)


def tune(filter, over):
    tuned = jrobust.tune(
        filter,
        SCENARIO,
        over=over,
        key=KEY,
        steps=2,
        n_draws=8,
        n_validation=8,
        risk="mean",
        check_attack=False,
    )
    moved = tuned.history[over][0] != tuned.history[over][1]
    return tuned.validated and moved.all() and tuned.training.after.mean <= 1.01 * tuned.training.before.mean


def attack(filter, _):
    """The bound comes from `simulate`, so this also compares a single run with the batch."""
    found = jrobust.worst_case(filter, SCENARIO, key=KEY, n_starts=2, steps=2)
    first, *_, last = found.history
    return (last > first).all() and np.isclose(found.lower_bound, last.max(), rtol=1e-9)


def smooth(filter, _):
    found = jrobust.smooth(filter, RECORD, **START)
    return np.allclose(found.x[-1], found.forward.x[-1]) and found.x[0] > found.forward.x[0]


ENTRY_POINTS = {
    "estimate": lambda filter, _: 0 < jrobust.estimate(filter, RECORD, **START).z[-1, 0] < 1,
    "smooth": smooth,
    "stream": stream,
    "monte_carlo": study,
    "tune": tune,
    "worst_case": attack,
    "least_gamma": lambda filter, _: 0.1 < jrobust.least_gamma(filter, SCENARIO, n_draws=2) < 3,
    "guarantee": lambda filter, _: jrobust.guarantee(filter, SCENARIO, key=KEY).index < 9,
}


@pytest.mark.parametrize("entry_point", ENTRY_POINTS)
@pytest.mark.parametrize("name", FILTERS)
def test_pairing(name, entry_point):
    make, over, refused = FILTERS[name]
    if entry_point in refused:
        with pytest.raises(TypeError, match="Use |no gamma"):
            ENTRY_POINTS[entry_point](make(), over)
    else:
        assert ENTRY_POINTS[entry_point](make(), over)
