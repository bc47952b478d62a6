"""Start a job's contenders, and let them take turns so that a machine's slow spells fall on all alike."""

import hashlib
import json
import os
import signal
import subprocess
import tempfile
import threading
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import ExitStack, closing, suppress
from pathlib import Path
from subprocess import PIPE
from typing import Any

from .environments import Environments
from .lineups import LINEUPS, Environment

CORES = 2
PATIENCE_SECONDS = 240
REFERENCE_PATIENCE_SECONDS = 900
SMOKE_DRAWS = 16
REFERENCE_SOURCES = ("studies.py", "records.py", "streams.py", "equations.py", "references.py")


class Worker:
    """A process that runs worker.py. After a failure it ignores requests, and `failure` says what happened."""

    def __init__(self, environments: Environments, environment: Environment) -> None:
        self.failure: str | None = None
        self._process: Any = None
        self._cache = tempfile.TemporaryDirectory()
        try:
            command, variables = environments.worker(environment, self._cache.name)
            self._process = subprocess.Popen(
                command, stdin=PIPE, stdout=PIPE, text=True, env=variables, process_group=0
            )
        except (OSError, subprocess.CalledProcessError) as error:
            self.failure = f"Its environment is missing. {error}"

    def ask(self, *request: Any, patience: float = PATIENCE_SECONDS) -> Any:
        if self.failure:
            return None
        watchdog = threading.Timer(patience, self._kill)
        watchdog.start()
        try:
            print(json.dumps(request), file=self._process.stdin, flush=True)
            answer = json.loads(self._process.stdout.readline())
        except (BrokenPipeError, json.JSONDecodeError):
            answer = {"failure": f"It crashed, or took over {patience} s (status {self._process.wait()})."}
        finally:
            watchdog.cancel()
        self.failure = answer.get("failure")
        return answer.get("value")

    def _kill(self) -> None:
        if self._process and self._process.poll() is None:
            os.killpg(self._process.pid, signal.SIGKILL)

    def close(self) -> None:
        self._kill()
        if self._process:
            with suppress(BrokenPipeError):
                self._process.communicate()
        self._cache.cleanup()


def reference(job: str, environments: Environments) -> Path:
    """The file of a job's inputs and SciPy's answers. The release makes the draws, so they must not change."""
    lineup = LINEUPS[job]
    names = dict.fromkeys([*REFERENCE_SOURCES, f"{lineup.reference.partition('.')[0]}.py"])
    sources = b"".join(Path(__file__).with_name(name).read_bytes() for name in names)
    name = f"{lineup.reference.partition('.for_')[2]}-{lineup.case}-{hashlib.sha256(sources).hexdigest()[:8]}.npz"
    path = environments.folder / "references" / name
    if not path.exists():
        path.parent.mkdir(parents=True, exist_ok=True)
        partial = path.with_suffix(".partial.npz")
        with closing(Worker(environments, "release")) as worker:
            worker.ask("reference", job, str(partial), patience=REFERENCE_PATIENCE_SECONDS)
        if worker.failure:
            raise RuntimeError(f"There is no reference for {job}. {worker.failure}")
        partial.replace(path)
    return path


def _start(job: str, environments: Environments, smoke: bool, stack: ExitStack) -> dict[str, Worker]:
    """Nothing is timed here, so the workers compile side by side."""
    path, contenders = reference(job, environments), LINEUPS[job].contenders
    pool = stack.enter_context(ThreadPoolExecutor(1 if smoke else len(contenders)))
    workers = {
        name: stack.enter_context(closing(Worker(environments, contender.environment)))
        for name, contender in contenders.items()
    }
    matched = {contender.as_accurate_as for contender in contenders.values()}
    errors: dict[str, Future[float | None]] = {}

    def start(name: str) -> float | None:
        contender, worker = contenders[name], workers[name]
        n_draws = min(contender.n_draws or SMOKE_DRAWS, SMOKE_DRAWS) if smoke else contender.n_draws
        error = errors[contender.as_accurate_as].result() if contender.as_accurate_as else None
        worker.ask("start", job, name, str(path), n_draws, error)
        return (worker.ask("report") or {}).get("error") if name in matched else None

    for name in sorted(contenders, key=lambda name: name not in matched):
        errors[name] = pool.submit(start, name)
    for future in errors.values():
        future.result()
    return workers


def measure(job: str, environments: Environments, rounds: int, smoke: bool) -> dict[str, dict[str, Any]]:
    """For each contender its `seconds` in every round and its report, or its `failure`."""
    lineup = LINEUPS[job]
    results: dict[str, dict[str, Any]] = {name: {"seconds": []} for name in lineup.contenders}
    for turns in [1] * rounds if lineup.fresh else [rounds]:
        with ExitStack() as stack:
            workers = _start(job, environments, smoke, stack)
            for name in [*workers] * turns:
                results[name]["seconds"].append(workers[name].ask("time"))
            for name, worker in workers.items():
                results[name] |= worker.ask("report") or {"failure": worker.failure}
    return results
