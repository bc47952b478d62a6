"""One contender on one job, in a process of its own so that its memory and compiling are its alone."""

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
    answers, first, median = timed(
        family.CONTENDERS[contender](job, data), 7 if contender == "jrobust" else 3
    )
    count = min(len(answers), len(data["expected"]))
    answer, expected = answers[:count], data["expected"][:count]
    error = np.abs(answer - expected).max() / np.abs(expected).max()
    nanoseconds = 1e9 * median / len(answers) / job.steps
    print(
        json.dumps(
            {
                "ns": nanoseconds,
                "error": error,
                "compile": max(first - median, 0),
                "megabytes": peak_megabytes(),
            }
        )
    )


if __name__ == "__main__":
    main(*sys.argv[1:])
