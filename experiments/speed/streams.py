"""`Stream.step` in a live loop, which reads the estimate after every sample."""

from typing import Any

import jax
import numpy as np

import jrobust

from . import records
from .references import filtered_means
from .trial import Task, Trial, repeated

MOTOR_SAMPLES = 2000


def _filter_and_start(case: str) -> tuple[Any, Any, Any]:
    if case == "motor":
        return records.kalman_filter(), records.X0, records.P0
    problem = jrobust.problems.pendulum()
    return problem.filters["kalman"], problem.scenario.x0_hat, problem.scenario.P0


def for_stream(case: str) -> dict[str, Any]:
    filter, x0, P0 = _filter_and_start(case)
    if case == "motor":
        ts = records.DT * np.arange(MOTOR_SAMPLES)
        ys = records.measurements(records.Job(1, MOTOR_SAMPLES))[0]
    else:
        scenario = jrobust.problems.pendulum().scenario
        run = jrobust.simulate(filter, scenario, key=jax.random.key(0), layout="matrix")
        ts, ys = np.asarray(run.ts), np.asarray(run.y)
    return {"ts": ts, "ys": ys, "expected": [filtered_means(filter, ts, ys, x0, P0)]}


def ours(task: Task) -> Trial:
    filter, x0, P0 = _filter_and_start(task.case)
    stream = jrobust.Stream(filter)
    first = stream.init(0.0, x0, P0)
    rows = list(zip(task.data["ts"].tolist(), task.data["ys"]))

    def loop() -> np.ndarray:
        state, means = first, np.empty((1, len(rows), len(x0)))
        for row, (t, y) in enumerate(rows):
            state, _ = stream.step(state, t, y)
            means[0, row] = state.x
        return means

    return repeated(loop, len(rows), task.data["expected"])
