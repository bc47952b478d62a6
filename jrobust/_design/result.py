"""What `design` returns."""

from collections.abc import Iterator

from jaxtyping import PRNGKeyArray

from .._storage.atomic import PathLike
from .._study.summary import aligned
from .._tuning.tuned import Tuned
from .judging import Judge
from .source import code_of
from .table import Column, columns
from .verdict import cautions, measure, shortfall, verdict


class Design:
    """The tuned candidates by name, as in a dict, with the best first. Print it for a table.

    Attributes:
        best: The winner's `Tuned`. Its `save` also writes how to build the filter.
        ranking: The names, best first.
        tied: The leaders that cannot be told apart, simplest first. The first is the winner.
        failures: For each candidate that is not ranked, the reason.
        verdict: The outcome in a sentence.
        cautions: What else its user must know: a winner that loses track, or an early end.
        evidence: The figures of each, in the order of `ranking`.
        interrupted: Whether Ctrl-C ended it.
        seconds: How long it took.
    """

    def __init__(self, judge: Judge, key: PRNGKeyArray) -> None:
        ranking = judge.ranking
        self._judge = judge
        self._key = key
        self.evidence = ranking.order
        self.best: Tuned = ranking.order[0].tuned
        self.ranking = [each.name for each in ranking.order]
        self.tied = [each.name for each in ranking.tied]
        self.failures = {each.name: each.failure for each in judge.entrants if each.failure}
        self.verdict = verdict(ranking, judge.task)
        self.cautions = cautions(ranking.order[0]) + shortfall(judge.task, bool(judge.folds))
        self.interrupted = judge.task.clock.is_interrupted
        self.seconds = judge.task.clock.elapsed

    def __getitem__(self, name: str) -> Tuned:
        if name in self.failures:
            raise KeyError(f"The candidate {name!r} is not ranked. {self.failures[name]}")
        if name not in self.ranking:
            raise KeyError(f"The design has no candidate {name!r}. It has {self.ranking}.")
        return self.evidence[self.ranking.index(name)].tuned

    def __iter__(self) -> Iterator[str]:
        return iter(self.ranking)

    def __len__(self) -> int:
        return len(self.ranking)

    @property
    def code(self) -> str:
        """Python that makes the winner, as `filter`, from `plant`. One that you added is made from `start`."""
        return code_of(self.evidence[0].tuned)

    def report(self, path: PathLike, *, title: str = "Filter design") -> None:
        """Write the report, as one HTML file that needs no network."""
        from .report.page import write_report

        write_report(self, path, title)

    def _columns(self) -> list[Column]:
        task = self._judge.task
        return columns(self.evidence, measure(task), task.is_simulated, self._judge.limit)

    def _notes(self) -> dict[str, list[str]]:
        lost = ["It loses track under attack."]
        return {each.name: each.notes + lost * each.loses_track for each in self.evidence}

    def __str__(self) -> str:
        shown = self._columns()
        rows = zip(self.ranking, *(column.cells for column in shown))
        notes = [f"{name}: {' '.join(notes)}" for name, notes in self._notes().items() if notes]
        if any(each.attack is not None and not each.was_searched for each in self.evidence):
            notes.append("* Under the attacks that were found on others.")
        notes += [f"{name} is not ranked. {reason}" for name, reason in self.failures.items()]
        table = aligned([["", *(column.heading for column in shown)], *rows])
        return "\n".join([self.verdict, *self.cautions, "", *table, "", *notes]).rstrip()

    def __repr__(self) -> str:
        return f"Design(ranking={self.ranking}, failures={list(self.failures)})"
