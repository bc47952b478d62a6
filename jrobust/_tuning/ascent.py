"""Projected gradient ascent on the error energy, by a population of attacks.

Ascent alone spreads a disturbance over the run, which is the worst case of a linear filter. An attack that throws a
filter off has little energy until it succeeds. What gives it away is its elasticity: its energy grows with a far
higher power of its size than the square. So the population has two parts. *Climbers* take only steps that gain, and
compete on energy. *Explorers* take every step, with momentum, and compete on elasticity.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from .attacks import Attacks, Each, Slopes, Target, joined, per_row, rows, where_rows
from .moves import Moves, normalised

ROUND = 8
"""The steps after which attacks that do not gain give way to others."""
MOMENTUM = 0.75
EXPLORING_LENGTH = 0.5
"""Lengths are in units of a set's radius."""
_FIRST_LENGTH = 3.0
_SHORTEST = 1e-4
_LONGEST = 64.0
_LENGTHEN = 2.0
_SHORTEN = 0.25
_SHARE_CLIMBING = 0.25
_FEWEST_CLIMBERS = 8
_SHARE_KEPT = 0.2
"""Of the explorers, at the end of a round."""
_SHARE_VARIED = 0.7
"""Of the new explorers. They are variations of those kept, and the others are fresh."""
_PULSES_AMONG_CLIMBERS = 0.5
_PULSES_AMONG_EXPLORERS = 0.9
_OLDEST = 5 * ROUND
"""The steps after which an explorer gives way, so that a long search does not fill up with one family."""
_FADING = 0.85
"""An explorer's promise is its highest elasticity, times this for each step since."""
_LEAST_GAIN = 1e-3

Scaling = Callable[[Attacks], Attacks]


class Population:
    """The climbers come first in each array.

    Attributes:
        attacks: Where each is, within the unscaled sets.
        slopes: Its energy and derivatives there.
        tried: Where the last step tried to take it.
        peaks: The best place that each has been since it was started or `forget` was called.
        peak_energy: The energy there.
    """

    def __init__(
        self, moves: Moves, size: int, seeds: Attacks | None = None, share_climbing: float = _SHARE_CLIMBING
    ) -> None:
        self.moves = moves
        self.n_climbers = min(size, max(_FEWEST_CLIMBERS, round(share_climbing * size)))
        self.is_climber = np.arange(size) < self.n_climbers
        self.attacks = moves.fresh(self.n_climbers, _PULSES_AMONG_CLIMBERS)
        if size > self.n_climbers:
            self.attacks = joined(self.attacks, moves.fresh(size - self.n_climbers, _PULSES_AMONG_EXPLORERS))
        self.tried = self.peaks = self.attacks
        self.peak_energy = np.full(size, -np.inf)
        self.slopes: Slopes = None  # pyright: ignore[reportAttributeAccessIssue]
        self._direction = jax.tree.map(np.zeros_like, self.attacks.coordinates)
        self._length = np.full(size, _FIRST_LENGTH)
        self._promise = np.zeros(size)
        self._is_unscored = np.ones(size, bool)
        self._age = np.zeros(size, int)
        self._is_stale = False
        self.n_steps = 0
        if seeds is not None:
            self.adopt(seeds)

    def step(
        self, target: Target, scaling: Scaling = lambda attacks: attacks, ceiling: float = np.inf
    ) -> Each:
        """Move each attack once, and return the energies of the places tried. Climbers stay below `ceiling`."""
        if self.n_steps and self.n_steps % ROUND == 0:
            self._select()
        self.n_steps += 1
        self._age += 1
        trial = self.tried = self.moves.stepped(
            self.attacks, self._direction, self._length * ~self._is_unscored
        )
        scaled = scaling(trial)
        slopes = target.slopes(scaled)
        previous = slopes if self.slopes is None else self.slopes
        has_gained = (previous.energy < slopes.energy) & (slopes.energy <= ceiling)
        is_taken = ~self.is_climber | self._is_unscored | has_gained
        self.attacks, self.slopes = where_rows(is_taken, (trial, slopes), (self.attacks, previous))
        self._aim(is_taken)

        elasticities = self.moves.elasticities(scaled, slopes)
        # The energy can be steep in a parameter without any danger, so disturbances count alone if there are any.
        elasticity = sum(elasticities[name] for name in self.moves.budgeted or elasticities)
        self._promise = np.maximum(_FADING * self._promise, elasticity)
        if self._is_stale:
            self.peak_energy[:] = -np.inf
        self.peaks = where_rows(slopes.energy > self.peak_energy, trial, self.peaks)
        self.peak_energy = np.maximum(self.peak_energy, slopes.energy)
        self._is_unscored[:] = False
        self._is_stale = False
        return slopes.energy

    def _aim(self, is_taken: np.ndarray) -> None:
        """A climber that gains takes a longer step next. One that does not drops its momentum and shortens it."""
        momentum = MOMENTUM * is_taken
        self._direction = jax.tree.map(
            lambda old, new: per_row(momentum, old) * old + new,
            self._direction,
            normalised(self.slopes.in_coordinates),
        )
        climbing = np.clip(self._length * np.where(is_taken, _LENGTHEN, _SHORTEN), _SHORTEST, _LONGEST)
        lengths = np.where(self.is_climber, climbing, EXPLORING_LENGTH)
        self._length = np.where(self._is_unscored, self._length, lengths)

    def _select(self) -> None:
        climbers = self._ranked(self.peak_energy, self.is_climber)
        explorers = self._ranked(self._promise * (self._age < _OLDEST), ~self.is_climber)
        if not len(explorers):
            return
        weakest = climbers[::-1][: len(climbers) // 4]
        self._restart(
            weakest, rows(self.peaks, self._ranked(self.peak_energy, ~self.is_climber)), EXPLORING_LENGTH
        )
        kept, dropped = np.split(explorers, [max(1, round(_SHARE_KEPT * len(explorers)))])
        if len(dropped):
            random = self.moves.random
            fresh = self.moves.fresh(len(dropped), _PULSES_AMONG_EXPLORERS)
            parents = random.choice(np.append(kept, climbers[0]), len(dropped))
            varied = self.moves.varied(rows(self.attacks, parents), fresh)
            is_varied = random.random(len(dropped)) < _SHARE_VARIED
            self._restart(dropped, where_rows(is_varied, varied, fresh), _FIRST_LENGTH)
            self._age[dropped[is_varied]] = self._age[parents[is_varied]] * (
                parents[is_varied] != climbers[0]
            )

    def _ranked(self, merit: Each, among: np.ndarray) -> np.ndarray:
        """Best first. Those that were just adopted have yet to show their merit, and so lead."""
        order = np.argsort(-np.where(np.isneginf(self.peak_energy), np.inf, merit), kind="stable")
        return order[among[order]]

    def _restart(self, places: np.ndarray, attacks: Attacks, length: float) -> None:
        places = places[: len(attacks.draw)]

        def replaced(old: np.ndarray, new: Any) -> np.ndarray:
            old = old.copy()
            old[places] = new[: len(places)] if np.ndim(new) else new
            return old

        self.attacks = jax.tree.map(replaced, self.attacks, attacks)
        self._direction = jax.tree.map(lambda old: replaced(old, 0), self._direction)
        self._length[places] = length
        self._promise[places] = 0
        self._age[places] = 0
        self.peak_energy[places] = -np.inf
        self._is_unscored[places] = True

    def adopt(self, attacks: Attacks) -> None:
        """Put attacks from elsewhere in the place of the weakest, in up to half of each part."""
        for merit, among in ((self.peak_energy, self.is_climber), (self._promise, ~self.is_climber)):
            weakest = self._ranked(merit, among)[::-1]
            self._restart(weakest[: -(-len(weakest) // 2)], attacks, EXPLORING_LENGTH)

    def renew(self, which: np.ndarray) -> None:
        """Start some afresh."""
        if which.any():
            fresh = self.moves.fresh(int(which.sum()), _PULSES_AMONG_CLIMBERS)
            self._restart(np.flatnonzero(which), fresh, _FIRST_LENGTH)

    def forget(self) -> None:
        """The filter or the scaling has changed, so the energies are out of date."""
        self._is_unscored |= self.is_climber
        self._is_stale = True

    def strongest(self, count: int) -> Attacks:
        return rows(self.peaks, np.argsort(-self.peak_energy, kind="stable")[:count])

    def most_promising(self, count: int) -> Attacks:
        return rows(self.attacks, np.argsort(-self._promise, kind="stable")[:count])


class Found(NamedTuple):
    """The best attack of a search, with the best energy so far by step and by place in the population."""

    attack: Attacks
    energy: float
    history: np.ndarray


def search(
    population: Population,
    target: Target,
    steps: int,
    on_step: Callable[[float], None] = lambda energy: None,
    enough: float = np.inf,
    patience: int | None = None,
) -> Found:
    """It ends early at the energy `enough`, which by default is that of a failure, or after `patience` steps that
    gain next to nothing."""
    history = []
    bests = []
    best = population.strongest(1)
    energy = -np.inf
    for _ in range(steps + 1):
        history.append(population.step(target))
        if history[-1].max() > energy:
            best = population.strongest(1)
            energy = float(history[-1].max())
        on_step(energy)
        bests.append(energy)
        is_stalled = patience and len(bests) > patience and energy < (1 + _LEAST_GAIN) * bests[-1 - patience]
        if energy >= enough or is_stalled:
            break
    return Found(best, energy, np.maximum.accumulate(history))
