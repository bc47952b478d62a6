"""Run each contender in turn on the same jobs in float64, check that the answers agree, and compare times.

    python -m experiments.speed [job ...] [--peers PYTHON]

The peers run in an environment of their own, which is made under results/ unless --peers names one.
"""

import argparse
import json
import subprocess
import sys
import tempfile
import venv
from contextlib import ExitStack
from pathlib import Path
from subprocess import PIPE
from typing import Any

from experiments.common import markdown

ROUNDS = 7
PEER_PACKAGES = ["cd-dynamax==0.5.0", "dynamax", "filterpy"]
PEERS = ("cd-dynamax", "dynamax", "FilterPy")
PLAIN = ["jrobust", "vmap(diffeqsolve)"]
LINEUPS = {
    "motor": [*PLAIN, "jrobust, white noise on", "jrobust, matrix layout", "SciPy loop", "SIMD C, one core"],
    "fm": [*PLAIN, "jrobust, rtol 1e-5"],
    "pendulum": PLAIN,
    "lorenz10": [*PLAIN, "jrobust, rtol 1e-5", "jrobust, matrix layout"],
    "lorenz40": [*PLAIN, "jrobust, rtol 1e-5"],
    "256-records": ["jrobust", "cd-dynamax"],
    "one-record": ["jrobust", *PEERS],
}
# The discrete-time peers cannot integrate the process noise over a sample, so they are first-order in it.
TOLERANCES = {"dynamax": 1e-2, "FilterPy": 1e-2}


def peer_python() -> str:
    folder = Path("results/peers")
    python = folder / "bin" / "python"
    if not (folder / "installed").exists():
        venv.create(folder, with_pip=True)
        for package in PEER_PACKAGES:  # Asked for together, pip takes many minutes to resolve them.
            subprocess.run([python, "-m", "pip", "install", "--quiet", package], check=True)
        (folder / "installed").touch()
    return str(python)


def measure(job: str, peers: str | None) -> dict[str, dict[str, float]]:
    """The contenders take turns over several rounds, so that a machine's slow spells fall on all alike."""

    def wait_for(word: str, worker: Any) -> None:
        if f"{word}\n" not in worker.stdout:
            sys.exit(f"{worker.args[4]} failed on {job}.")

    with tempfile.TemporaryDirectory() as folder, ExitStack() as stack:
        command = lambda name: ["-m", "experiments.speed.worker", job, name, f"{folder}/inputs.npz"]
        subprocess.run([sys.executable, *command("inputs")], check=True)
        workers: dict[str, Any] = {}
        for name in LINEUPS[job]:
            python = (peers or peer_python()) if name in PEERS else sys.executable
            worker = subprocess.Popen([python, *command(name)], stdin=PIPE, stdout=PIPE, text=True)
            workers[name] = stack.enter_context(worker)
            wait_for("ready", worker)
        for worker in [*workers.values()] * ROUNDS:
            print(file=worker.stdin, flush=True)
            wait_for("timed", worker)
        return {name: json.loads(each.communicate()[0].splitlines()[-1]) for name, each in workers.items()}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("jobs", nargs="*", help=", ".join(LINEUPS))
    parser.add_argument("--peers", help="a Python that has " + ", ".join(PEER_PACKAGES))
    arguments, rows, disagreements = parser.parse_args(), [], []
    for job in arguments.jobs or LINEUPS:
        reports = measure(job, arguments.peers)
        for name, found in reports.items():
            ratio, comparable = found["ns"] / reports["jrobust"]["ns"], "noise" not in name
            if comparable and not found["error"] <= TOLERANCES.get(name, 1e-5):
                disagreements.append(f"{name} on {job}")
            error = f"{found['error']:.0e}" if comparable else ""
            times = f"{found['ns']:,.0f}", f"{ratio:,.2f}", error, f"{found['compile']:.1f}"
            rows.append([job, name, *times, f"{found['megabytes']:.0f}"])
            print(*rows[-1], sep="  ", file=sys.stderr)
    print(
        markdown(
            ["Job", "Contender", "ns per step", "Time over jrobust's", "Error", "Compile, s", "Peak MB"], rows
        )
    )
    if disagreements:
        sys.exit(f"The answers disagree: {', '.join(disagreements)}.")


if __name__ == "__main__":
    main()
