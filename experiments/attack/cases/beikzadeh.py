"""The second-order plant and the motor of Beikzadeh and Taghirad, tuned against the adversary.

The arguments are a contest, then the filters to run. By default all are run.
"""

from typing import Any

import numpy as np

import jrobust

from ..comparison import Contender
from ..lineup import UNDER_ATTACK, Contest, augmented, baselines, run_contests

_DRIFT = 0.01
_HORIZON = 10.0


def with_delta_as_parameter(plant: jrobust.Plant, shape: tuple[int, ...]) -> jrobust.Plant:
    """So that `augment` can estimate it. A scalar stands for a multiple of the identity."""
    uncertainty: Any = plant.uncertainty

    def f(t: Any, x: Any, u: Any, p: Any) -> Any:
        N = uncertainty.N(t, x, u, p) if callable(uncertainty.N) else uncertainty.N @ x
        return plant.f(t, x, u, p) + uncertainty.E1 @ p["delta"].dot(N)

    params = (plant.params or {}) | {"delta": np.zeros(shape)}
    ranges = {"delta": (-np.ones(shape), np.ones(shape))}
    return jrobust.Plant(
        f, plant.h, plant.n_states, n_inputs=plant.n_inputs, params=params, ranges=ranges, G=plant.G
    )


def contest(problem: Any, shape_of_delta: tuple[int, ...]) -> Contest:
    robust = problem.filters["robust"]
    Q, R = float(robust.Q), float(robust.R)
    contenders = {
        "robust": Contender(robust),
        **baselines(problem.plant, Q, R),
        "augment": augmented(with_delta_as_parameter(problem.plant, shape_of_delta), Q, R, _DRIFT),
    }
    return Contest(contenders, problem.scenario.replace(t1=_HORIZON, dt=0.1), UNDER_ATTACK)


CONTESTS = {
    "second_order": lambda: contest(jrobust.problems.second_order(), (2, 2)),
    "motor": lambda: contest(jrobust.problems.motor(), ()),
}


def main(arguments: list[str]) -> None:
    run_contests(CONTESTS, arguments)
