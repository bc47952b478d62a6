"""What a contender is given, and what it hands back. A contender is a function from a `Task` to a `Trial`."""

import statistics
import time
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import numpy as np

# A quick contender is repeated for this long, so that it is not timed on cold caches alone.
LEAST_SECONDS = 0.25
# A rival counts as equally accurate with up to this many times our error, so the doubt is in its favour.
EQUAL_ACCURACY = 3


class Task(NamedTuple):
    case: str
    data: dict[str, np.ndarray]
    """The inputs that all contenders share, and SciPy's answers."""
    n_draws: int | None = None
    """In place of the job's own number."""
    error_to_match: float | None = None


class Trial(NamedTuple):
    seconds: Callable[[], float]
    """Takes one timing: of a step of one draw, or of the whole where there are no steps."""
    error: Callable[[], float] | None
    note: str = ""


def relative_error(answers: np.ndarray, expected: np.ndarray) -> float:
    """Over the leading draws that both have. It is infinite if any draw failed, since a failure saves time."""
    if not np.isfinite(answers).all():
        return np.inf
    count = min(len(answers), len(expected))
    return float(np.abs(answers[:count] - expected[:count]).max() / np.abs(expected[:count]).max())


def seconds_of(run: Callable[[], Any]) -> float:
    times = []
    while sum(times) < LEAST_SECONDS:
        began = time.perf_counter()
        run()
        times.append(time.perf_counter() - began)
    return statistics.median(times)


def repeated(run: Callable[[], np.ndarray], steps: int, expected: np.ndarray, note: str = "") -> Trial:
    """Call `run`, which has a row for each draw, once now to compile it and again for each timing."""
    answers = run()
    count = len(answers)
    notes = [f"{count:,} × {steps:,} steps", note]
    return Trial(
        lambda: seconds_of(run) / count / steps,
        lambda: relative_error(answers, expected),
        ", ".join(filter(None, notes)),
    )


def loosest_tolerance(run: Callable[[float], np.ndarray], tolerances: Iterable[float], task: Task) -> float:
    """The first of the falling `tolerances` at which `run` is as accurate as jrobust, or else the last."""
    if task.error_to_match is None or not np.isfinite(task.error_to_match):
        raise ValueError("jrobust gave no answer whose accuracy could be matched.")
    *looser, tightest = tolerances
    allowed = EQUAL_ACCURACY * task.error_to_match
    return next(
        (each for each in looser if relative_error(run(each), task.data["expected"]) <= allowed), tightest
    )
