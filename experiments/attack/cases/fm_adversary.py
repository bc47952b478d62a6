"""How often `worst_case`, with its defaults, throws off FM filters that lie just past the cliff.

The argument is the number of keys, and by default 20.
"""

import statistics
import time

import jax

import jrobust

from ..comparison import print_header, print_row

LOST = 100.0
"""A slipped cycle costs 39 for each second that remains, and a filter on track under 10 in all."""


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
    print_header(["Filter", "Thrown off", "Least energy", "Median step that does it", "Median CPU s"])
    for name, filter in filters.items():
        energies, steps, seconds = [], [], []
        for seed in range(n_keys):
            began = time.process_time()
            found = jrobust.worst_case(filter, problem.scenario, key=jax.random.key(seed))
            seconds.append(time.process_time() - began)
            energies.append(found.lower_bound)
            steps.append(int((found.history.max(1) <= LOST).sum()))
        lost = sum(energy > LOST for energy in energies)
        print_row(
            [name, f"{lost} of {n_keys}", min(energies), statistics.median(steps), statistics.median(seconds)]
        )
