"""The first call with a new model, and the command line. Each worker starts with an empty cache of its own."""

import os
import subprocess
import sys
import time
from collections.abc import Callable
from pathlib import Path

import numpy as np

from .trial import Task, Trial, relative_error

RELEASE_FILTERS = ("robust", "hinf", "kalman", "kalman_tuned")
# What the installed script does. The script itself belongs to one installation.
JROBUST = (sys.executable, "-P", "-c", "import sys; from jrobust._cli.main import main; sys.exit(main())")


def _stopwatch(run: Callable[[], object]) -> Callable[[], float]:
    def seconds() -> float:
        began = time.perf_counter()
        run()
        return time.perf_counter() - began

    return seconds


def _command(*arguments: str) -> Callable[[], float]:
    return _stopwatch(lambda: subprocess.run([*JROBUST, *arguments], check=True, stdout=subprocess.DEVNULL))


def first_call(task: Task) -> Trial:
    """Tracing, compiling and running a small study. Importing and building the model come before."""
    import jrobust

    from .studies import energies, job_of

    job, answers = job_of(task), []
    assert jrobust.monte_carlo  # The package imports its modules at their first use.
    return Trial(
        _stopwatch(lambda: answers.append(energies(job))),
        lambda: relative_error(answers[0], task.data["expected"]),
    )


def study_command(task: Task) -> Trial:
    """The first timing is cold, and the later ones find its cache."""
    path = Path(os.environ["XDG_CACHE_HOME"]) / "study.npz"
    draws = ["--draws", str(task.n_draws)] if task.n_draws else []
    return Trial(
        _command("study", "fm", "--filters", *RELEASE_FILTERS, "--quiet", "--out", str(path), *draws),
        lambda: relative_error(np.load(path)["error_energy"][0], task.data["expected"]),
    )


def help_command(task: Task) -> Trial:
    return Trial(_command("--help"), None)
