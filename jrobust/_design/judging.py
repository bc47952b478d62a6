"""The stages of judging, the most needed first, so that a time budget cuts the least."""

from collections.abc import Callable, Sequence

import numpy as np

from .._tuning.cliff import JUMP
from .._tuning.worst_case import WorstCase
from .attacking import N_SEARCHES, Attacker
from .entrant import Entrant, Task
from .evidence import Evidence
from .held_out import validate
from .ranking import Ranking, ranked
from .running import Replay, observe
from .turns import side_by_side


class Judge:
    """`folds` are the rounds of attack that were completed, and `limit` is that of the margins."""

    def __init__(self, entrants: Sequence[Entrant], task: Task, limit: float | None) -> None:
        self.entrants = entrants
        self.task = task
        self.limit = limit
        self.folds: list[int] = []
        self._attacker = Attacker(task)
        self._evidence: dict[str, Evidence] = {}

    @property
    def remaining(self) -> list[Entrant]:
        return [each for each in self.entrants if not each.failure]

    @property
    def ranking(self) -> Ranking:
        return ranked([self._evidence[each.name] for each in self.remaining], self.task.is_simulated)

    def judge(self, n_draws: int) -> None:
        def on_held_out(entrant: Entrant) -> None:
            self._evidence[entrant.name] = validate(entrant, n_draws)

        self._stage("Validating", on_held_out, self.remaining, share_of_budget=None)
        if self.remaining and self.task.effort.has_adversary:
            self._attack()
        if self.remaining:
            self._observe()
        if self.remaining and self.folds:
            self._find_margins()

    def worst_attack(self) -> WorstCase | None:
        """On the winner."""
        winner = self.ranking.order[0]
        entrant = next(each for each in self.entrants if each.name == winner.name)
        return self._attacker.replay(entrant, winner, self.folds) if self.folds else None

    def _stage(
        self,
        title: str,
        work: Callable[[Entrant], None],
        entrants: Sequence[Entrant],
        share_of_budget: float | None = 1.0,
    ) -> None:
        def in_time(entrant: Entrant) -> None:
            entrant.report("")
            work(entrant)

        self.task.bar.begin(title)
        side_by_side(lambda entrant: entrant.attempt(lambda: in_time(entrant), share_of_budget), entrants)

    def _attack(self) -> None:
        finalists = [each for each in self.remaining if not each.dropped] or self.remaining
        for fold in range(N_SEARCHES):
            if not self._search(finalists, fold):
                break
            self.folds.append(fold)
        while self.folds and self.remaining:
            record = lambda each: self._attacker.record(each, self._evidence[each.name], self.folds)
            self._stage("Exchanging attacks", record, self.remaining, share_of_budget=None)
            # One that was dropped has met only the attacks on others. It may not lead on that alone.
            leaders = (
                [each.name for each in self.ranking.tied if not each.was_searched] if self.remaining else []
            )
            untried = [each for each in self.remaining if each.name in leaders]
            if not untried or not all(self._search(untried, fold) for fold in self.folds):
                break
        compare = lambda each: self._attacker.compare_with_start(each, self._evidence[each.name], self.folds)
        self._stage("Attacking the untuned", compare, self._searched)

    def _search(self, entrants: Sequence[Entrant], fold: int) -> bool:
        """Whether all that have not failed got their search."""
        entrants = [each for each in entrants if not each.failure]
        self._stage(
            f"Attacking, {fold + 1} of {N_SEARCHES}", lambda each: self._attacker.search(each, fold), entrants
        )
        done = [self._attacker.has_searched(each, fold) for each in entrants if not each.failure]
        return bool(done) and all(done)

    @property
    def _searched(self) -> list[Entrant]:
        return [each for each in self.remaining if self._evidence[each.name].was_searched]

    def _extra(self, what: str, work: Callable[[Entrant], None], entrants: Sequence[Entrant]) -> None:
        """A stage whose figures do not decide the ranking, so that its failure costs a candidate only those."""

        def or_note(entrant: Entrant) -> None:
            try:
                work(entrant)
            except Exception as error:
                self._evidence[entrant.name].notes.append(f"Its {what} could not be measured: {error}")

        self._stage(f"Measuring {what}", or_note, entrants)

    def _observe(self) -> None:
        runs: dict[str, list[Replay]] = {}

        def on_records(entrant: Entrant) -> None:
            runs[entrant.name] = observe(self._evidence[entrant.name], self.task)

        self._extra("consistency and cost", on_records, self.remaining)
        # One at a time, while nothing else runs.
        for name, replays in runs.items():
            self._evidence[name].seconds = replays[0].seconds_for_each_row() if replays else None

    def _find_margins(self) -> None:
        limit = self.limit = self.limit or JUMP * self.ranking.order[0].worst

        def find(entrant: Entrant) -> None:
            self._evidence[entrant.name].margin = self._attacker.margin(entrant, limit, self.folds)

        if 0 < limit < np.inf:
            self._extra("margin", find, self._searched)
