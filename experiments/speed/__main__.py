"""Time jrobust against its release and against other ways to do the same jobs, on two cores in float64.

    python -m experiments.speed [job ...]

Every answer is checked against SciPy. The first run installs the release and the peers, and computes SciPy's
answers. The tables show all the jobs measured so far, so one job can be run again alone.
"""

import argparse
import sys
import time
from pathlib import Path

from experiments.common import machine, use_cores

from .environments import Environments, git
from .lineups import LINEUPS
from .results import Results
from .rounds import CORES, measure, reference
from .tables import tables


def parse_arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("jobs", nargs="*", metavar="job", help=", ".join(LINEUPS))
    parser.add_argument("--results", type=Path, default="results", help="where all is kept (%(default)s)")
    parser.add_argument("--peers", metavar="PYTHON", help="a Python that has the peers already")
    parser.add_argument("--rounds", type=int, help="the timings of each contender, in place of 2 or 3")
    parser.add_argument(
        "--smoke", action="store_true", help="try the code on a few draws, and keep that apart"
    )
    only = parser.add_mutually_exclusive_group()
    only.add_argument("--prepare", action="store_true", help="only install, and compute SciPy's answers")
    only.add_argument("--tables", action="store_true", help="only print the tables")
    arguments = parser.parse_args()
    if unknown := [job for job in arguments.jobs if job not in LINEUPS]:
        parser.error(f"there is no job {', '.join(unknown)}. The jobs are {', '.join(LINEUPS)}")
    if arguments.rounds is not None and arguments.rounds < 1:
        parser.error("--rounds must be at least 1")
    return arguments


def run(job: str, arguments: argparse.Namespace, environments: Environments, results: Results) -> None:
    began = time.perf_counter()
    commit = git("describe", "--always", "--dirty").strip()
    try:
        contenders = measure(job, environments, arguments.rounds or LINEUPS[job].rounds, arguments.smoke)
    except RuntimeError as error:
        contenders = {name: {"failure": str(error)} for name in LINEUPS[job].contenders}
    results.enter(job, machine(), commit, contenders)
    times = "; ".join(f"{name} {results.seconds(job, name):.3g}" for name in contenders)
    print(f"{job} took {time.perf_counter() - began:.0f} s. In seconds: {times}", file=sys.stderr)


def main() -> None:
    arguments = parse_arguments()
    jobs, folder = arguments.jobs or list(LINEUPS), arguments.results.resolve()
    folder.mkdir(parents=True, exist_ok=True)
    environments = Environments(folder, arguments.peers)
    use_cores(CORES)
    if arguments.prepare:
        for job in jobs:
            print(reference(job, environments), file=sys.stderr)
        environments.peer_python()
        return
    results = Results(folder / ("speed-smoke.json" if arguments.smoke else "speed.json"))
    if not arguments.tables:
        for job in jobs:
            run(job, arguments, environments, results)
    print(*tables(results), sep="\n")
    measured = [(job, name) for job in jobs if job in results.jobs for name in LINEUPS[job].contenders]
    if faults := [
        f"{name} on {job}: {fault}" for job, name in measured if (fault := results.fault(job, name))
    ]:
        sys.exit("\n".join(faults))


if __name__ == "__main__":
    main()
