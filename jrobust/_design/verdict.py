"""The outcome of a design in words."""

from collections.abc import Sequence

import numpy as np

from .candidates import BASELINE
from .entrant import Task
from .evidence import Evidence
from .ranking import Ranking, criterion, is_significant


def measure(task: Task) -> str:
    """What the scores are."""
    if not isinstance(task.data.unseen, list):
        return "error energy"
    return "innovation variance" if task.data.unseen[0].reference is None else "mean squared error"


def verdict(ranking: Ranking, task: Task) -> str:
    """One sentence."""
    winner, *others = ranking.order
    figure = lambda each: criterion(each, task.is_simulated)
    shown = lambda each: f"{figure(each):.3g}" if np.isfinite(figure(each)) else "a failure"
    what = f"{'worst' if task.is_simulated else 'held-out'} {measure(task)}"
    if not np.isfinite(figure(winner)):
        return f"No candidate runs in every case; {winner.name}, {winner.description}, comes nearest."
    choice = f"Use {winner.name}, {winner.description}"
    if not others:
        return f"{choice}: it is the only candidate ranked, and its {what} is {shown(winner)}."
    if rivals := ranking.tied[1:]:
        return (
            f"{choice}: it cannot be told apart from {_listed([each.name for each in rivals])} ({what} "
            f"{shown(winner)} against {_listed([shown(each) for each in rivals])}), and it is simpler."
        )
    compared = [others[0], *(each for each in others[1:] if each.name == BASELINE)]
    early = lambda each: " (dropped early)" * each.was_dropped
    against = _listed([f"{shown(each)} for {each.name}{early(each)}" for each in compared])
    is_thin = not task.is_simulated and not is_significant(winner, others[0])
    doubt = ", though the lead varies too much along the logs to be sure of" if is_thin else ""
    return f"{choice}: its {what} is {shown(winner)}, against {against}{doubt}."


def cautions(winner: Evidence) -> list[str]:
    if winner.failed:
        return [
            f"Even the best candidate, {winner.name}, fails on {winner.failed:,} of the validation draws."
        ]
    if winner.loses_track or np.isinf(winner.worst):
        return [
            f"Even the best candidate, {winner.name}, loses track under attack, with an error energy of "
            f"{winner.worst:.4g}. Try more `steps`, or reduce the uncertainty."
        ]
    return []


def shortfall(task: Task, has_attacked: bool) -> list[str]:
    """What an early end has cost."""
    if not task.clock.has_cut_short:
        return []
    cause = "The design was interrupted" if task.clock.is_interrupted else "The time budget ran out"
    unattacked = " No fresh attack was made, so the ranking rests on random draws."
    return [
        f"{cause}, so tuning or judging is incomplete."
        + unattacked * (task.effort.has_adversary > has_attacked)
    ]


def _listed(words: Sequence[str]) -> str:
    return " and ".join(filter(None, [", ".join(words[:-1]), words[-1]]))
