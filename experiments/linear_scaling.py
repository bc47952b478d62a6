"""Time and peak memory of the robust H∞ filter and smoother against the length of the record.

Run `python experiments/linear_scaling.py` on an idle machine. Each case has a process of its own, because the
peak memory of a process never falls.
"""

import multiprocessing
import resource
import sys
import time
from concurrent.futures import ProcessPoolExecutor

import jax
import numpy as np
from papers.blanco import paper_plant

import jrobust

LENGTHS, SPACING = (10**5, 10**6), 0.005
ESTIMATORS = {
    "Robust filter": (jrobust.RobustHInfFilter, 30, 0.35),
    "Robust smoother": (jrobust.RobustHInfSmoother, 30, 0.35),
    "H2 smoother": (jrobust.RobustHInfSmoother, np.inf, None),
}


def measure(name: str, length: int) -> str:
    jax.config.update("jax_enable_x64", True)
    kind, gamma, epsilon = ESTIMATORS[name]
    estimator, ts = kind(paper_plant(), gamma, epsilon), SPACING * np.arange(length)
    record = jrobust.Samples(ts, np.random.default_rng(0).normal(np.sin(ts), SPACING**-0.5)[:, None])
    run = jax.jit(lambda estimator, record, x0, P0: jrobust.estimate(estimator, record, x0=x0, P0=P0))
    arguments = estimator, record, np.zeros(3), np.zeros((3, 3))

    begun = time.perf_counter()
    compiled = run.lower(*arguments).compile()
    compiling, begun = time.perf_counter() - begun, time.perf_counter()
    jax.block_until_ready(compiled(*arguments))
    running = time.perf_counter() - begun

    memory = compiled.memory_analysis()
    arrays = memory.argument_size_in_bytes + memory.output_size_in_bytes + memory.temp_size_in_bytes
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)
    times = f"{compiling:.1f} | {running:.2f} | {1e6 * running / length:.2f}"
    return f"| {name} | {length:,} | {times} | {arrays / 2**20:.0f} | {peak / 2**20:.0f} |"


def main() -> None:
    print(
        "| Estimator | Samples | Compile (s) | Run (s) | µs per sample | Arrays (MiB) | Process peak (MiB) |"
    )
    print("|---|---|---|---|---|---|---|")
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn"), max_tasks_per_child=1) as pool:
        for name in ESTIMATORS:
            for length in LENGTHS:
                print(pool.submit(measure, name, length).result(), flush=True)


if __name__ == "__main__":
    main()
