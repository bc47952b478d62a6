"""The order of the candidates, and whether the leaders can be told apart."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .evidence import Evidence

_NEGLIGIBLE = 1.02
"""A lead of this ratio is within what another tuning of the same filter gives, however well it is measured."""
_WIDEST_TIE = 1.08
"""A greater lead is not given up for simplicity, even if the evidence for it is thin."""
_SIGNIFICANCE = 0.05


class Ranking(NamedTuple):
    order: list[Evidence]
    tied: list[Evidence]
    """The leaders that cannot be told apart, simplest first. It holds at least the winner."""


def criterion(evidence: Evidence, is_simulated: bool) -> float:
    """A log has no worst case to speak of, only one outcome."""
    return evidence.worst if is_simulated or evidence.failed else evidence.mean


def ranked(evidence: Sequence[Evidence], is_simulated: bool) -> Ranking:
    """`evidence` has the simplest first."""
    figure = lambda each: criterion(each, is_simulated)
    order = sorted(evidence, key=lambda each: (each.failed, figure(each), each.scores.max(initial=0)))
    leader = order[0]

    def ties(other: Evidence) -> bool:
        if not np.isfinite(figure(other)) or other.loses_track > leader.loses_track:
            return False
        allowed = _NEGLIGIBLE if is_significant(leader, other) else _WIDEST_TIE
        return figure(other) <= allowed * figure(leader)

    tied = [each for each in evidence if each is leader or ties(each)]
    return Ranking([tied[0], *(each for each in order if each is not tied[0])], tied)


def is_significant(first: Evidence, second: Evidence) -> bool:
    """By a paired t-test on the logarithms of their folds."""
    from scipy.special import stdtr

    if not np.array_equal(np.isfinite(first.folds), np.isfinite(second.folds)):
        return True
    usable = np.isfinite(first.folds) & (first.folds > 0) & (second.folds > 0)
    differences = np.log(first.folds[usable] / second.folds[usable])
    if len(differences) < 2 or not differences.any():
        return False
    with np.errstate(divide="ignore"):
        t = abs(differences.mean()) / differences.std(ddof=1) * np.sqrt(len(differences))
    return bool(2 * stdtr(len(differences) - 1, -t) < _SIGNIFICANCE)
