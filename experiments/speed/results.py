"""The measurements so far, kept in a JSON file so that one job can be run again."""

import json
import statistics
from pathlib import Path
from typing import Any

from .lineups import LINEUPS


class Results:
    def __init__(self, path: Path) -> None:
        self.path = path
        saved = json.loads(path.read_text()) if path.exists() else {}
        self.jobs: dict[str, dict[str, Any]] = {job: saved[job] for job in LINEUPS if job in saved}

    def enter(self, job: str, machine: str, commit: str, contenders: dict[str, dict[str, Any]]) -> None:
        self.jobs[job] = {"machine": machine, "commit": commit, "contenders": contenders}
        partial = self.path.with_suffix(".partial")
        partial.write_text(json.dumps(self.jobs, indent=1))
        partial.replace(self.path)

    def of(self, job: str, name: str) -> dict[str, Any]:
        return self.jobs.get(job, {}).get("contenders", {}).get(name, {"failure": "It has not been run."})

    def timings(self, job: str, name: str, rounds: slice = slice(None)) -> list[float]:
        found = self.of(job, name)
        return [] if "failure" in found else found["seconds"][rounds]

    def seconds(self, job: str, name: str, rounds: slice = slice(None)) -> float:
        """The median, which is NaN for a contender that failed or has not been run."""
        return statistics.median(self.timings(job, name, rounds) or [float("nan")])

    def fault(self, job: str, name: str) -> str | None:
        found, allowed = self.of(job, name), LINEUPS[job].contenders[name].allowed_error
        if "failure" in found:
            return found["failure"]
        if found["error"] is not None and not found["error"] <= allowed:
            return f"Its error against SciPy is {found['error']:.0e}, and {allowed:.0e} is allowed."
        return None
