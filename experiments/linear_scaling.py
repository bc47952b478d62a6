"""Time and peak memory of the robust H∞ filter and smoother against the length of the record.

Run `python -m experiments.linear_scaling` on an idle machine. Each case has a process of its own, because the
peak memory of a process never falls.
"""

import multiprocessing
import time
from concurrent.futures import ProcessPoolExecutor

import jax
import numpy as np

import jrobust
from experiments.common import markdown, peak_megabytes
from experiments.papers.blanco import paper_plant

LENGTHS, SPACING = (10**5, 10**6), 0.005
ESTIMATORS = {
    "Robust filter": (jrobust.RobustHInfFilter, 30, 0.35),
    "Robust smoother": (jrobust.RobustHInfSmoother, 30, 0.35),
    "H2 smoother": (jrobust.RobustHInfSmoother, np.inf, None),
}


def measure(name: str, length: int) -> list[str]:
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

    times = f"{compiling:.1f}", f"{1e6 * running / length:.2f}"
    return [name, f"{length:,}", *times, f"{peak_megabytes():.0f}"]


def main() -> None:
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn"), max_tasks_per_child=1) as pool:
        rows = [pool.submit(measure, name, length).result() for name in ESTIMATORS for length in LENGTHS]
    print(markdown(["Estimator", "Samples", "Compile, s", "µs per sample", "Peak MB"], rows))


if __name__ == "__main__":
    main()
