"""One contender on one job, in a process of its own so that its memory and compiling are its alone.

It answers each line of JSON on its standard input with one on its standard output.
"""

import importlib
import importlib.util
import json
import os
import sys
import traceback
from pathlib import Path
from typing import Any

import numpy as np

from experiments.common import peak_megabytes, use_cores

from .lineups import LINEUPS
from .trial import Task, Trial


def _function(name: str, asynchronous: bool) -> Any:
    import jax

    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_cpu_enable_async_dispatch", asynchronous)
    module, function = name.split(".")
    return getattr(importlib.import_module(f"experiments.speed.{module}"), function)


def _check_copy_of_jrobust() -> None:
    wanted = Path(os.environ["PYTHONPATH"].split(os.pathsep)[0], "jrobust", "__init__.py")
    found = getattr(importlib.util.find_spec("jrobust"), "origin", None)
    if found != str(wanted):
        raise ImportError(f"This worker should run {wanted}, but it finds {found}.")


class Requests:
    trial: Trial

    def reference(self, job: str, path: str) -> None:
        lineup = LINEUPS[job]
        np.savez(path, **_function(lineup.reference, asynchronous=False)(lineup.case))

    def start(
        self, job: str, name: str, path: str, n_draws: int | None, error_to_match: float | None
    ) -> None:
        contender = LINEUPS[job].contenders[name]
        if contender.one_core:
            use_cores(1)
        task = Task(LINEUPS[job].case, dict(np.load(path)), n_draws, error_to_match)
        self.trial = _function(contender.function, contender.asynchronous)(task, **contender.options or {})

    def time(self) -> float:
        return self.trial.seconds()

    def report(self) -> dict[str, Any]:
        error = self.trial.error() if self.trial.error else None
        return {"error": error, "note": self.trial.note, "megabytes": peak_megabytes()}


def main() -> None:
    # What a library prints must not be taken for an answer.
    answers = os.fdopen(os.dup(sys.stdout.fileno()), "w")
    os.dup2(sys.stderr.fileno(), sys.stdout.fileno())
    _check_copy_of_jrobust()
    requests = Requests()
    for line in sys.stdin:
        request, *arguments = json.loads(line)
        try:
            answer = {"value": getattr(requests, request)(*arguments)}
        except Exception as error:
            traceback.print_exc()
            answer = {"failure": f"{type(error).__name__}: {error}"}
        print(json.dumps(answer), file=answers, flush=True)


if __name__ == "__main__":
    main()
