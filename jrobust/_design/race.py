"""Successive halving: all candidates are tuned step for step, and those that fall behind are dropped."""

import math
from collections.abc import Sequence

from .candidates import BASELINE
from .entrant import Entrant, Task
from .turns import side_by_side

SHARE_FOR_TUNING = 0.6
"""Of a time budget. The rest is for judging."""
_HOPELESS_AFTER_SCOUTING = 4.0
"""Times the leader's risk."""
_HALVINGS = {0.25: 2.0, 0.5: 1.4}
"""After each share of the steps the worse half is dropped, and so are others with this many times the leader's risk."""
_FEWEST_HALVED = 2


def race(entrants: Sequence[Entrant], task: Task) -> None:
    task.bar.begin("Compiling and scouting")
    side_by_side(lambda entrant: _scout(entrant, entrants), entrants)
    running = [each for each in entrants if each.is_training]
    if task.clock.is_over(SHARE_FOR_TUNING):
        return
    n_kept = _half(running) if task.effort.trusts_scouting else len(running)
    _drop(running, "after scouting", n_kept, _HOPELESS_AFTER_SCOUTING)
    try:
        _train(entrants, task)
    finally:
        for entrant in entrants:
            entrant.stop_training()


def _scout(entrant: Entrant, entrants: Sequence[Entrant]) -> None:
    """However short the time, there is one candidate to give."""
    is_needed = all(each.failure for each in entrants[: entrants.index(entrant)])
    if not is_needed and entrant.task.clock.is_over(SHARE_FOR_TUNING):
        cause = "Interrupted" if entrant.task.clock.is_interrupted else "The time budget ran out"
        entrant.failure = f"{cause} before its turn."
        return
    entrant.attempt(entrant.enter, None)
    if not entrant.failure:
        entrant.attempt(entrant.scout, SHARE_FOR_TUNING)


def _train(entrants: Sequence[Entrant], task: Task) -> None:
    halvings = {math.ceil(share * task.effort.steps): factor for share, factor in _HALVINGS.items()}
    step = 0
    while (running := [each for each in entrants if each.is_training]) and not task.clock.is_over(
        SHARE_FOR_TUNING
    ):
        task.bar.begin(f"Tuning {len(running)} of {len(entrants)}")
        side_by_side(lambda entrant: entrant.attempt(entrant.take_step, SHARE_FOR_TUNING), running)
        step += 1
        if step <= task.effort.steps:
            task.bar.step("")
        if step in halvings and step < task.effort.steps:
            running = [each for each in running if each.is_training]
            _drop(running, f"after step {step}", _half(running), halvings[step])


def _half(running: Sequence[Entrant]) -> int:
    return max(math.ceil(len(running) / 2), _FEWEST_HALVED)


def _drop(running: Sequence[Entrant], when: str, n_kept: int, hopeless: float) -> None:
    """The baseline stays, so that every gain is measured against a Kalman filter that had the full effort."""
    ranked = sorted(running, key=lambda entrant: entrant.risk)
    for place, entrant in enumerate(ranked):
        least = ranked[0].risk
        # One that still fails on some draws has no figure yet, and may have one after some steps.
        is_hopeless = hopeless * least < entrant.risk < math.inf
        if entrant.name != BASELINE and (place >= n_kept or is_hopeless):
            behind = (
                f", at {entrant.risk / least:.3g} times the leader's risk" if 0 < least < math.inf else ""
            )
            entrant.dropped = f"Dropped {when}{behind}."
            entrant.stop_training()
