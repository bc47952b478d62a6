"""A fresh attack on a filter before and after tuning, and what would help one that it throws off."""

import dataclasses
from collections.abc import Callable, Sequence

import numpy as np

from .._engine.filter import Estimator
from .._model.arguments import Weight
from .ascent import ROUND, Found, Population, search
from .attacks import Target
from .cliff import is_past_cliff
from .knobs import Knobs
from .moves import Moves
from .tuned import UnderAttack

_STEPS = 40
_PATIENCE = ROUND + 2
"""Without energy budgets, whose cliffs show late, an attack ends once a new round of starts has gained nothing."""
_TRIAL_FACTORS = 10.0, 0.1, 3.0, 0.3, 100.0, 0.01
_TRIAL_STARTS = 32
_TRIAL_STEPS = 16
_RELIEF = 0.1
"""A knob helps if it lowers the energy of a filter that loses track to this share."""


def audit(
    before: Target, after: Target, n_starts: tuple[int, int], report: Callable[[str], None]
) -> tuple[UnderAttack, Found, Found]:
    """Each has its number of starts, and also meets the best attack on the other. `after` may be `before`."""

    def attack(target: Target, name: str, count: int, seeds: Found | None) -> Found:
        moves = Moves(target.adversary)
        population = Population(moves, count, seeds.attack if seeds else None)
        on_step = lambda energy: report(f"{name} {energy:.4g}")
        found = search(population, target, _STEPS, on_step, patience=None if moves.budgeted else _PATIENCE)
        # The search gives no energy to a run that it cannot finish. If that is its best, no run finished.
        return found if found.energy else found._replace(energy=float(target.scores(found.attack).energy[0]))

    first = attack(before, "before", n_starts[0], None)
    second = first if after is before else attack(after, "after", n_starts[1], first)
    if (energy := float(before.energies(second.attack)[0])) > first.energy and after is not before:
        first = first._replace(attack=second.attack, energy=energy)
    moves = Moves(after.adversary)
    lost = [
        is_past_cliff(target, moves, found.attack) for target, found in ((before, first), (after, second))
    ]
    return UnderAttack(first.energy, second.energy, *lost), first, second


def knobs_that_help(
    filter: Estimator, P0: Weight, names: Sequence[str], target: Target, found: Found
) -> list[str]:
    """Those of `names` that each have a value at which a short attack, begun from `found`, does far less harm."""
    knobs = Knobs(filter, P0, names)
    target = dataclasses.replace(target, family=knobs, theta=knobs.starting_theta()).with_room_for(
        found.attack
    )
    enough = min(_RELIEF * found.energy, float(np.finfo(np.float32).max))

    def helps(position: int, factor: float) -> bool:
        change = knobs.stretches(np.log(factor) * np.eye(len(names))[[position]])[0]
        trial = target.at(np.where(change != 0, change, knobs.starting_theta()))
        population = Population(Moves(target.adversary), _TRIAL_STARTS, found.attack)
        return search(population, trial, _TRIAL_STEPS, enough=enough).energy < enough

    return [name for i, name in enumerate(names) if any(helps(i, factor) for factor in _TRIAL_FACTORS)]
