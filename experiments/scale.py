"""How time and memory grow, the cost of a streaming step and of a gradient, and the command's start-up.

python -m experiments.scale
"""

import json
import os
import subprocess
import sys
import tempfile
from pathlib import Path

import jax
import numpy as np
import pandas as pd

import jrobust
from experiments.common import markdown, peak_megabytes, timed
from experiments.speed.studies import motor
from jrobust._engine.integrator import make_integrator
from jrobust._tuning.batches import Evaluator
from jrobust._tuning.knobs import Knobs
from jrobust._tuning.objective import make_objective

PENDULUM_START = {"x0": [2.6, np.pi, 0, 0], "P0": [0.01, 0.25, 64, 64]}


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


def stream_microseconds() -> float:
    problem = jrobust.problems.pendulum()
    run = jrobust.simulate(problem.filters["kalman"], problem.scenario, key=jax.random.key(0))
    stream, rows = jrobust.Stream(problem.filters["kalman"]), list(zip(run.ts.tolist(), np.asarray(run.y)))
    first = stream.init(0.0, **PENDULUM_START)

    def loop() -> None:
        state = first
        for t, y in rows:
            state, _ = stream.step(state, t, y)
            np.asarray(state.x)

    return 1e6 * timed(loop)[2] / len(rows)


def gradient_in_simulations(over: tuple[str, ...], Q: object) -> float:
    """What `tune` pays for the gradient of each of 2,048 motor draws, over what `monte_carlo` pays to run them."""
    job, key = motor(), jax.random.key(0)
    filter = jrobust.ExtendedHInfFilter(job.filter.plant, Q, 0.06, 100)
    knobs, objective = Knobs(filter, job.scenario.P0, over), make_objective(filter, job.scenario, key)
    evaluator = Evaluator(knobs, objective, make_integrator({}))
    gradient = lambda: evaluator.gradients(np.zeros(knobs.size), objective.cases(0, job.n_draws))
    study = lambda: jrobust.monte_carlo({"f": filter}, job.scenario, n_draws=job.n_draws, key=key)
    gradient()
    return float(np.median([timed(gradient, 0)[1] / timed(study, 3)[2] for _ in range(3)]))


def command_seconds(caches: list[str], *arguments: str) -> str:
    """The median of one run with each folder of compiled programs."""
    command = [Path(sys.executable).with_name("jrobust"), *arguments]

    def seconds(cache: str) -> float:
        environment = os.environ | {"XDG_CACHE_HOME": cache}
        return timed(lambda: subprocess.run(command, check=True, capture_output=True, env=environment), 0)[1]

    return f"{np.median([seconds(cache) for cache in caches]):.2f} s"


def main() -> None:
    rows = []
    with tempfile.TemporaryDirectory() as folder:
        caches = [f"{folder}/cache{i}" for i in range(3)]
        rows.append(["`jrobust --help`", command_seconds(caches, "--help"), ""])
        for state in ("cold", "with the cache"):
            rows.append([f"`jrobust study fm`, {state}", command_seconds(caches, "study", "fm"), ""])
        for count in (10**5, 10**6):
            rows.append([f"{count:,} draws of FM over 2 s, after compiling", *in_own_process("draws", count)])
        for count in (10**5, 10**6):
            ts, path = np.arange(count) / 200, f"{folder}/{count}.csv"
            pd.DataFrame({"t": ts, "theta1": np.pi + 0.1 * np.sin(5.6 * ts)}).to_csv(path, index=False)
            rows.append([f"A pendulum log of {count:,} rows, from CSV to CSV", *in_own_process("log", path)])
    rows.append(["`Stream.step` on the pendulum, reading `x`", f"{stream_microseconds():.0f} µs", ""])
    for text, over, Q in (
        ("2 parameters", ("gamma", "Q"), 0.04),
        ("16 parameters", ("gamma", "Q"), 0.04 * np.eye(5)),
    ):
        rows.append(
            [f"A gradient in {text} on the motor", f"{gradient_in_simulations(over, Q):.1f} simulations", ""]
        )
    print(markdown(["Job", "Cost", "Peak MB"], rows))


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    if len(sys.argv) == 3:
        print(json.dumps([{"draws": draws, "log": log}[sys.argv[1]](sys.argv[2]), peak_megabytes()]))
    else:
        main()
