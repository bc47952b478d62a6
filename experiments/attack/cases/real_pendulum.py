"""The real pendulum with `m2` 30% too high, tuned on the first half of its log and judged on the second.

`JROBUST_DATA` names the folder of `double_pendulum.csv`. The arguments are the filters to run, and by default all.
"""

import os
from pathlib import Path

import numpy as np

import jrobust

from ...measured import halves, pendulum_log
from ..comparison import print_header, print_row
from ..lineup import chosen, lineup, timed_tuning


def main(only: list[str]) -> None:
    if "JROBUST_DATA" not in os.environ:
        raise SystemExit("Set JROBUST_DATA to the folder that holds double_pendulum.csv.")
    fitted = jrobust.problems.pendulum().plant
    mass = 1.3 * float(fitted.params["m2"])
    plant = fitted.replace(params={"m2": mass}, uncertainty=None, ranges={"m2": (0.7 * mass, 1.3 * mass)})
    first, second, duration = halves(**pendulum_log(Path(os.environ["JROBUST_DATA"])))
    contenders = chosen(lineup(plant, Q=1.0, R=1e-6), only)
    print_header(["Filter", "RMS error before, rad", "After", "CPU s", "Wall s", "Values"])
    for name, contender in contenders.items():
        tuned, cells = timed_tuning(contender, first, validation=second)
        energies = np.array([tuned.validation.before.worst, tuned.validation.after.worst])
        print_row([name, *np.sqrt(energies / duration), *cells])
