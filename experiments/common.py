"""Timing and tables, for all the experiments."""

import resource
import statistics
import sys
import time
from collections.abc import Callable, Sequence
from typing import Any


def timed(job: Callable[[], Any], repeats: int = 5) -> tuple[Any, float, float]:
    """The result, the seconds of the first call, which compiles, and the median of the later ones."""
    seconds = []
    for _ in range(1 + repeats):
        began = time.perf_counter()
        result = job()
        seconds.append(time.perf_counter() - began)
    return result, seconds[0], statistics.median(seconds[1:] or seconds)


def peak_megabytes() -> float:
    if sys.platform == "linux":  # There ru_maxrss starts from the parent's.
        with open("/proc/self/status") as status:
            return next(int(line.split()[1]) for line in status if line.startswith("VmHWM")) / 1e3
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6


def markdown(header: Sequence[str], rows: Sequence[Sequence[Any]]) -> str:
    cell = lambda value: f"{value:.4g}" if isinstance(value, float) else str(value)
    return "".join(f"| {' | '.join(map(cell, row))} |\n" for row in (header, ["---"] * len(header), *rows))
