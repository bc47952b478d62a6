"""One contender on one job, in a process of its own so that its memory and compiling are its alone.

It is timed once for each line on its standard input, and reports when that ends.
"""

import json
import sys

import jax
import numpy as np

from experiments.common import peak_megabytes, timed


def main(name: str, contender: str, path: str) -> None:
    jax.config.update("jax_enable_x64", True)
    if "record" in name:
        from . import records as family
    else:
        from . import studies as family
    job = family.JOBS[name]()
    if contender == "inputs":
        np.savez(path, **family.inputs(job))
        return
    data = dict(np.load(path))
    run = family.CONTENDERS[contender](job, data)
    answers, first, _ = timed(run, 0)
    print("ready", flush=True)
    seconds = []
    for _ in sys.stdin:
        # Half a second's worth, so that a quick contender is not timed on cold caches alone.
        once = timed(run, 0)[1]
        seconds.append(timed(run, int(0.5 / once))[2] if once < 0.5 else once)
        print("timed", flush=True)
    median, count = np.median(seconds), min(len(answers), len(data["expected"]))
    answer, expected = answers[:count], data["expected"][:count]
    report = {
        "ns": 1e9 * median / len(answers) / job.steps,
        "error": np.abs(answer - expected).max() / np.abs(expected).max(),
        "compile": max(first - median, 0),
        "megabytes": peak_megabytes(),
    }
    print(json.dumps(report))


if __name__ == "__main__":
    main(*sys.argv[1:])
