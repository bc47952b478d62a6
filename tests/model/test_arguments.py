"""Bad arguments are refused by name, before anything is compiled."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from textbook import linear_plant

import jrobust
from jrobust import ExtendedKalmanFilter, Plant, Samples, Scenario

PLANT = linear_plant(-np.eye(2), np.eye(2), uncertainty=jrobust.NormBounded([[1, 0]], [[1], [0]]))
FILTER, RECORD = ExtendedKalmanFilter(PLANT, 1, 1), Samples([0, 1, 2], np.zeros((3, 2)))
KEY = jax.random.key(0)
same = lambda t, x, u, p: x


def scenario(**changes):
    return Scenario(PLANT, **({"t1": 1, "dt": 0.1, "x0": [0, 0], "x0_hat": [0, 0], "P0": 1} | changes))


def estimate(**changes):
    return jrobust.estimate(**({"filter": FILTER, "record": RECORD, "x0": [0, 0], "P0": 1} | changes))


REFUSED = [
    ("`x0`.*flat vector", lambda: estimate(x0=[[0], [0]])),
    ("`x0` must be finite", lambda: estimate(x0=[0, np.nan])),
    ("`P0`.*semidefinite", lambda: estimate(P0=[1, -1])),
    ("`P0` must be a scalar", lambda: estimate(P0=[1, 1, 1])),
    ("`ys`.*Transpose", lambda: Samples([0, 1, 2], np.zeros((2, 3)))),
    (r"`ys` must have shape \(3, 2\)", lambda: estimate(record=Samples([0, 1, 2], np.zeros((3, 1))))),
    ("`ys` holds infinity", lambda: Samples([0], [[np.inf]])),
    ("`us` must be finite", lambda: Samples([0], [[0]], [[np.nan]])),
    ("`us` must have shape", lambda: estimate(record=Samples([0], [[0, 0]], [[1]]))),
    ("`ts` must increase", lambda: Samples([0, 2, 1], np.zeros((3, 2)))),
    ("`ts` must increase", lambda: jrobust.Signal([0, 0], np.zeros((2, 2)))),
    ("`R` must be positive definite", lambda: ExtendedKalmanFilter(PLANT, 1, [[1, 1], [1, 1]])),
    ("`R` must be positive definite", lambda: ExtendedKalmanFilter(PLANT, 1, [[1, 2], [2, 1]])),
    ("`R` must be positive definite", lambda: ExtendedKalmanFilter(PLANT, 1, 0)),
    ("`Q` must be symmetric", lambda: ExtendedKalmanFilter(PLANT, [[1, 0.5], [0, 1]], 1)),
    ("`gamma` must be positive", lambda: jrobust.ExtendedHInfFilter(PLANT, 1, 1, 0)),
    ("`gamma` must be positive", lambda: jrobust.ExtendedHInfFilter(PLANT, 1, 1, np.nan)),
    ("`epsilon` must be positive", lambda: jrobust.ExtendedRobustFilter(PLANT, 1, 1, 1, -1)),
    ("`mu` must be finite", lambda: jrobust.RobustSDREFilter(PLANT, 1, 1, 1, np.inf)),
    (r"`f\(t, x, u, params\)` must have shape", lambda: Plant(lambda t, x, u, p: x[:, None], same, 2)),
    (r"`h\(t, x, u, params\)` must have shape", lambda: Plant(same, lambda t, x, u, p: x[0], 2)),
    ("`h` reads entry 2", lambda: Plant(same, lambda t, x, u, p: x[2][None], 2)),
    (
        "`N` reads entry 2",
        lambda: PLANT.replace(uncertainty=jrobust.NormBounded(lambda t, x, u, p: x[2][None], np.eye(2))),
    ),
    ("n_inputs", lambda: Plant(lambda t, x, u, p: x + u[0], same, 2)),
    ("jax.numpy", lambda: Plant(lambda t, x, u, p: np.sin(x), same, 2)),
    ("`G`.*Transpose", lambda: Plant(same, same, 2, G=[[1, 0]])),
    (
        "`E2` must have shape",
        lambda: Plant(same, same, 2, uncertainty=jrobust.NormBounded([[1, 0]], E2=[[1]])),
    ),
    ("`names`", lambda: jrobust.augment(PLANT, ["mass"])),
    ("Unknown keyword", lambda: estimate(tolerance=1)),
    ("`gate`", lambda: estimate(gate=3.0)),
    ("`dt` must be positive", lambda: scenario(dt=-0.1)),
    ("limit is 10,000,000", lambda: scenario(dt=1e-9)),
    ("`x0` must have shape", lambda: scenario(x0=jrobust.Uniform([0, 0, 0], 1))),
    ("`w` must have shape", lambda: scenario(w=lambda t: jnp.sin(t))),
    ("`params` must be a dict with keys", lambda: scenario(params={"mass": 1})),
    ("`x0_hat` has 3", lambda: jrobust.simulate(FILTER, scenario(x0_hat=[0, 0, 0]), key=KEY)),
    ("`key`", lambda: jrobust.simulate(FILTER, scenario(), key=0)),
    ("`filters` must be a dict", lambda: jrobust.monte_carlo(FILTER, scenario(), n_draws=1, key=KEY)),
    ("`n_draws`", lambda: jrobust.monte_carlo({"a": FILTER}, scenario(), n_draws=0, key=KEY)),
    (
        "GiB",
        lambda: jrobust.monte_carlo({"a": FILTER}, scenario(), n_draws=10**8, key=KEY, trajectories=True),
    ),
]


@pytest.mark.parametrize(("message", "action"), REFUSED, ids=[message for message, _ in REFUSED])
def test_refused_before_compiling(message, action, compilations):
    with pytest.raises((ValueError, TypeError), match=message):
        action()
    assert not compilations


def test_rounding_and_units_do_not_get_a_weight_refused():
    R = ExtendedKalmanFilter(PLANT, 1, [[1e6, 0.3 + 1e-15], [0.3, 1e-6]]).R
    assert R[0, 1] == R[1, 0]
    ExtendedKalmanFilter(PLANT, np.outer([0.1, 0.7], [0.1, 0.7]), [1e12, 1e-12])


@pytest.mark.parametrize(
    "delta", [jrobust.Uniform(-2, 2), jrobust.Ball(0.6, center=0.6), jrobust.Along(1.0, -2, 0)]
)
def test_a_delta_outside_the_ball_warns(delta):
    with pytest.warns(UserWarning, match="outside the unit ball"):
        scenario(delta=delta)
