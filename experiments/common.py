"""Timing and tables, for all the experiments."""

import os
import platform
import resource
import statistics
import sys
import time
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

VECTOR_EXTENSIONS = (
    ("avx512f", "AVX-512", 512),
    ("avx2", "AVX2", 256),
    ("avx", "AVX", 256),
    ("sse2", "SSE2", 128),
    ("asimd", "NEON", 128),
)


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


def use_cores(count: int) -> None:
    """Confine this thread, and all that it starts from now on, where the system allows it."""
    if hasattr(os, "sched_setaffinity"):
        os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[:count])


def machine() -> str:
    """The processor's name, its widest vectors, and the cores in use."""
    path = Path("/proc/cpuinfo")
    lines = path.read_text().splitlines() if path.exists() else []
    facts = {key.strip(): value.strip() for key, _, value in (line.partition(":") for line in lines)}
    flags = facts.get("flags", facts.get("Features", "")).split()
    known = (f"{name} ({bits}-bit vectors)" for flag, name, bits in VECTOR_EXTENSIONS if flag in flags)
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return f"{facts.get('model name', platform.machine())}, {next(known, 'unknown vectors')}, {cores} cores"


def markdown(header: Sequence[str], rows: Sequence[Sequence[Any]]) -> str:
    cell = lambda value: f"{value:.4g}" if isinstance(value, float) else str(value)
    return "".join(f"| {' | '.join(map(cell, row))} |\n" for row in (header, ["---"] * len(header), *rows))
