"""The results as Markdown, each table headed by the machine that it was measured on."""

import math
from collections.abc import Iterable, Iterator, Sequence

from experiments.common import markdown

from .lineups import LINEUPS, NEW, RELEASE
from .results import Results
from .targets import CACHED, COLD, TARGETS

# Each table's title, its unit of time, that unit in seconds, and the heading of the ratio to jrobust's time.
COMPARISONS = {
    "studies": ("Studies", "ns per draw and `dt`", 1e-9, "Time over jrobust's"),
    "records": ("Records", "ns per sample", 1e-9, "Time over jrobust's"),
    "streams": ("`Stream.step`", "µs per step", 1e-6, "Time over jrobust's"),
    "derivatives": ("Gradients and attacks", "ns per draw and `dt`", 1e-9, "Simulations"),
}


def _number(value: float) -> str:
    if math.isnan(value):
        return ""
    decimals = 0 if value >= 100 else 1 if value >= 10 else 2
    return f"{value:,.{decimals}f}"


def _error(results: Results, job: str, name: str) -> str:
    error = results.of(job, name).get("error")
    return "" if error is None else f"{error:.0e}"


def _comparison_rows(results: Results, job: str, unit: float) -> Iterator[list[str]]:
    lineup = LINEUPS[job]
    for position, name in enumerate(lineup.contenders):
        labels = ["" if position else lineup.title, name]
        timings, seconds = results.timings(job, name), results.seconds(job, name)
        if not timings:
            yield [*labels, "failed", "", "", "", "", ""]
            continue
        found = results.of(job, name)
        yield [
            *labels,
            _number(seconds / unit),
            f"{_number(min(timings) / unit)} to {_number(max(timings) / unit)}",
            _number(seconds / results.seconds(job, NEW)),
            _error(results, job, name),
            f"{found['megabytes']:,.0f}",
            found["note"],
        ]


def _start_up_rows(results: Results, job: str) -> Iterator[list[str]]:
    parts = {", cold": COLD, ", with the cache": CACHED} if job == "command" else {"": slice(None)}
    for suffix, rounds in parts.items():
        new, old = (results.seconds(job, name, rounds) for name in (NEW, RELEASE))
        yield [LINEUPS[job].title + suffix, *map(_number, (new, old, new / old)), _error(results, job, NEW)]


def _section(
    results: Results, title: str, jobs: Iterable[str], header: Sequence[str], rows: Sequence[Sequence[str]]
) -> str:
    machines = sorted({results.jobs[job]["machine"] for job in jobs})
    return f"## {title}\n\n{'; '.join(machines)}, float64.\n\n{markdown(header, rows)}"


def tables(results: Results) -> Iterator[str]:
    jobs_of = lambda table: [job for job in LINEUPS if job in results.jobs and LINEUPS[job].table == table]
    for table, (title, time, unit, ratio) in COMPARISONS.items():
        if jobs := jobs_of(table):
            header = ["Job", "Contender", time, "Range", ratio, "Error", "Peak MB", "Run"]
            rows = [row for job in jobs for row in _comparison_rows(results, job, unit)]
            yield _section(results, title, jobs, header, rows)
    if jobs := jobs_of("start-up"):
        header = ["Job", "jrobust, s", "Release, s", "Time over the release's", "Error"]
        yield _section(
            results, "Start-up", jobs, header, [row for job in jobs for row in _start_up_rows(results, job)]
        )
    if results.jobs:
        header = ["Ratio", "Target", "Measured", "Verdict"]
        yield _section(results, "Targets", results.jobs, header, [target.row(results) for target in TARGETS])
