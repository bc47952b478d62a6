"""A cliff is a size of attack at which the energy jumps, because the filter loses track."""

from collections.abc import Callable

import numpy as np

from .attacks import Attacks, Each, Target, rows
from .moves import Moves

JUMP = 4.0
"""A rise in energy by this factor, when the attack grows by 5%, is a cliff. A linear filter's is 1.1."""
_SIZES = np.geomspace(0.05, 1, 64)
_SLIDE = 10.0
_STEPS_OF_SLIDE = 6
"""So is a rise by `_SLIDE` when the energy budgets alone grow by this many of those steps, a third in all.

A linear filter's is 1.8. A parameter can make the energy that steep without any loss of track.
"""
_NEGLIGIBLE = 1e-4
"""A rise to less than this share of the full attack's energy does not count."""


def is_past_cliff(target: Target, moves: Moves, attack: Attacks) -> bool:
    """Whether the run fails, or its energy jumps somewhere as the one attack grows to its full size."""
    copies = rows(attack, np.zeros(len(_SIZES), int))
    energies = target.energies(moves.scaled(copies, _SIZES))
    if np.isposinf(energies[-1]) or _rises(energies, JUMP, 1):
        return True
    return bool(moves.budgeted) and _rises(
        target.energies(moves.scaled(copies, _SIZES, 1.0)), _SLIDE, _STEPS_OF_SLIDE
    )


def _rises(energies: Each, factor: float, steps: int) -> bool:
    highest = np.maximum.accumulate(energies)
    return bool(
        ((highest[steps:] > factor * highest[:-steps]) & (highest[steps:] > _NEGLIGIBLE * energies[-1])).any()
    )


def bisect(
    exceeds: Callable[[Each], np.ndarray], low: Each, high: Each, precision: float
) -> tuple[Each, Each]:
    """Narrow each bracket of sizes until `high / low` is within `precision` of 1. The ends are not tried."""
    while np.max(high / low) > 1 + precision:
        middle = np.sqrt(low * high)
        is_over = exceeds(middle)
        low = np.where(is_over, low, middle)
        high = np.where(is_over, middle, high)
    return low, high
