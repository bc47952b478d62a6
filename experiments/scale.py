"""How time and memory grow with the draws of a study and the rows of a log.

python -m experiments.scale
"""

import json
import subprocess
import sys
import tempfile
from typing import Any

import jax
import numpy as np
import pandas as pd

import jrobust
from experiments.common import machine, markdown, peak_megabytes, timed

PENDULUM_START: dict[str, Any] = {"x0": [2.6, np.pi, 0, 0], "P0": [0.01, 0.25, 64, 64]}


def draws(count: str) -> float:
    problem = jrobust.problems.fm()
    filters, scenario = {"robust": problem.filters["robust"]}, problem.scenario.replace(t1=2)
    study = lambda n: jrobust.monte_carlo(filters, scenario, n_draws=n, key=jax.random.key(0)).summary()
    study(512)
    return timed(lambda: study(int(count)), 0)[1]


def log(path: str) -> float:
    """Reading, compiling, filtering and writing."""
    filter = jrobust.problems.pendulum().filters["kalman"]

    def job() -> None:
        read = jrobust.read_log(path, filter.plant)
        found = jrobust.estimate(filter, read.samples(), **PENDULUM_START)
        jrobust.write_estimate(f"{path}.out.csv", found, filter.plant, log=read)

    return timed(job, 0)[1]


def in_own_process(name: str, argument: object) -> list[str]:
    output = subprocess.run(
        [sys.executable, "-m", __spec__.name, name, str(argument)], check=True, stdout=subprocess.PIPE
    )
    seconds, megabytes = json.loads(output.stdout)
    return [f"{seconds:.1f} s", f"{megabytes:.0f}"]


def main() -> None:
    rows = []
    with tempfile.TemporaryDirectory() as folder:
        for count in (10**5, 10**6):
            rows.append([f"{count:,} draws of FM over 2 s, after compiling", *in_own_process("draws", count)])
        for count in (10**5, 10**6):
            ts, path = np.arange(count) / 200, f"{folder}/{count}.csv"
            pd.DataFrame({"t": ts, "theta1": np.pi + 0.1 * np.sin(5.6 * ts)}).to_csv(path, index=False)
            rows.append([f"A pendulum log of {count:,} rows, from CSV to CSV", *in_own_process("log", path)])
    print(f"{machine()}.\n")
    print(markdown(["Job", "Cost", "Peak MB"], rows))


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    if len(sys.argv) == 3:
        print(json.dumps([{"draws": draws, "log": log}[sys.argv[1]](sys.argv[2]), peak_megabytes()]))
    else:
        main()
