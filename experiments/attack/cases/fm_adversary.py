"""How often `worst_case`, with its defaults, throws off FM filters that lie just past the cliff.

The argument is the number of keys, and by default 20.
"""

import time
from typing import Any

import jax
import numpy as np

import jrobust

from ..comparison import judge, print_header, print_row

LOST = 100.0
"""A slipped cycle costs 39 for each second that remains, and a filter on track under 10 in all."""


def step_that_breaks(filter: Any, scenario: jrobust.Scenario, seed: int) -> int | None:
    """A shorter search is the beginning of the default one, and usually enough."""
    for effort in ({"steps": 6}, {"steps": 16}, {}):
        found = jrobust.worst_case(filter, scenario, key=jax.random.key(seed), **effort)
        if found.lower_bound > LOST:
            return int((found.history.max(1) <= LOST).sum())
    return None


def seconds_of_default_search(filter: Any, scenario: jrobust.Scenario) -> float:
    began = time.process_time()
    jrobust.worst_case(filter, scenario, key=jax.random.key(101))
    return round(time.process_time() - began, 1)


def main(arguments: list[str]) -> None:
    n_keys = int(arguments[0]) if arguments else 20
    problem = jrobust.problems.fm()
    plant = problem.plant
    filters = {
        "Kalman, Q = 0.265": jrobust.ExtendedKalmanFilter(plant, 0.265, 0.01),
        "Robust, Q = 0.015, R = 0.12, γ = 35, ε = 0.97": jrobust.ExtendedRobustFilter(
            plant, 0.015, 0.12, 35, 0.97
        ),
    }
    print_header(["Filter", "Thrown off", "Median step that does it", "Last", "One search, CPU s"])
    for name, filter in filters.items():
        steps = [step_that_breaks(filter, problem.scenario, seed) for seed in range(n_keys)]
        broken = [step for step in steps if step is not None]
        cells = f"{len(broken)} of {n_keys}", float(np.median(broken)), max(broken, default="")
        print_row([name, *cells, seconds_of_default_search(filter, problem.scenario)])

    # This one looks safe to a weak attack.
    clipped = jrobust.ExtendedRobustFilter(plant, 0.02, 0.124, 30, 1.7, clip=0.178)
    print()
    print_header(["Filter", "Judged", "Random: mean", "Random: worst"])
    print_row(
        ["Robust, Q = 0.02, R = 0.124, γ = 30, ε = 1.7, clip = 0.178", *judge(clipped, problem.scenario)]
    )
