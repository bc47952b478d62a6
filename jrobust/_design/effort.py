"""How much work each candidate gets. It depends on the problem, and never on the candidate or the machine."""

from typing import Any, NamedTuple

from .._study.scenario import Scenario
from .._tuning.admissible import BudgetedSignals
from .._tuning.adversary import admissible_sets


class Effort(NamedTuple):
    steps: int
    """Of tuning."""
    n_starts: int = 0
    """Of each of the judge's searches, or 0 without an adversary."""
    attack_steps: int = 0
    trusts_scouting: bool = True
    """Whether scouting, which sees no attack, says enough to halve the field."""

    @property
    def has_adversary(self) -> bool:
        return self.n_starts > 0


_ON_RECORDINGS = Effort(steps=80)
_ON_DRAWS = Effort(steps=48)
_AGAINST_BOUNDS = Effort(steps=30, n_starts=16, attack_steps=16)
_AGAINST_BUDGETS = Effort(steps=200, n_starts=64, attack_steps=40, trusts_scouting=False)
"""An energy budget can be spent in one brief pulse, which takes many starts to find and many steps to withstand."""


def effort_for(data: Any, attack: bool) -> Effort:
    if not isinstance(data, Scenario):
        return _ON_RECORDINGS
    sets = admissible_sets(data) if attack else {}
    if any(isinstance(each, BudgetedSignals) for each in sets.values()):
        return _AGAINST_BUDGETS
    return _AGAINST_BOUNDS if sets else _ON_DRAWS
