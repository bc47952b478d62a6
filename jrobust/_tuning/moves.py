"""How an adversary makes attacks: new ones, and old ones stepped, varied or scaled."""

from typing import Any

import equinox as eqx
import jax
import numpy as np

from .._model.arguments import float_type
from .admissible import BudgetedSignals, Constants, Pulses
from .adversary import Adversary, Coordinates
from .attacks import Attacks, Each, Slopes, joined, per_row, rows

_BATCH = 48
_SHARE_SHIFTED = 0.75
"""Of the variations. The others have one field drawn afresh."""
_SHIFTS = 0.005, 0.1
"""The least and greatest typical shift in time, as shares of the run."""


class Moves:
    def __init__(self, adversary: Adversary) -> None:
        self.adversary = adversary
        self.random = np.random.default_rng(np.asarray(jax.random.key_data(adversary.key)))
        self.budgeted = [name for name, each in adversary.sets.items() if isinstance(each, BudgetedSignals)]
        self._varying = [name for name, each in adversary.sets.items() if not isinstance(each, Constants)]
        self._next_draw = 0
        self.centre: Coordinates = rows(self._points(np.zeros(1, np.int32))[1], np.s_[:1])

    def _in_fixed_batches(self, program: Any, tree: Any) -> Any:
        """One shape compiles once. Unlike a run, these programs are too brief to be worth a thread."""
        count = len(jax.tree.leaves(tree)[0])
        indices = (np.minimum(start + np.arange(_BATCH), count - 1) for start in range(0, count, _BATCH))
        parts = jax.device_get([program(self.adversary, rows(tree, index)) for index in indices])
        return rows(joined(*parts), np.s_[:count])

    def _points(self, draws: np.ndarray) -> tuple[dict[str, np.ndarray], Coordinates]:
        return self._in_fixed_batches(_points_of, draws)

    def _projected(self, coordinates: Coordinates) -> Coordinates:
        coordinates = jax.tree.map(lambda each: each.astype(float_type()), coordinates)
        return self._in_fixed_batches(_projections_of, coordinates)

    def fresh(self, count: int, pulses: float) -> Attacks:
        """Starts on unused draws, with the given share of pulses spread evenly among them."""
        position = np.arange(count, dtype=np.int32)
        is_pulse = np.floor((position + 1) * pulses) > np.floor(position * pulses)
        draws = self._next_draw + position
        self._next_draw += count
        points = self._points(draws)[0]
        timing = Pulses.draw(self.random, self.adversary.scenario.t1, is_pulse)
        starts = {
            name: each.starts(points[name], self.centre[name], timing, self.random)
            for name, each in self.adversary.sets.items()
        }
        return Attacks(draws, self._projected(starts))

    def stepped(self, attacks: Attacks, direction: Coordinates, length: Each) -> Attacks:
        """A projected step, in which every field moves as far."""
        moved = lambda value, unit: value + per_row(length, unit) * unit
        return Attacks(
            attacks.draw, self._projected(jax.tree.map(moved, attacks.coordinates, normalised(direction)))
        )

    def varied(self, attacks: Attacks, donors: Attacks) -> Attacks:
        """Each shifted in time, or with one field from its donor. No gradient leads to either."""
        coordinates = jax.tree.map(np.copy, attacks.coordinates)
        for i in range(len(attacks.draw)):
            if self._varying and self.random.random() < _SHARE_SHIFTED:
                shift = self.random.normal() * np.exp(self.random.uniform(*np.log(_SHIFTS)))
                for name in self._varying:
                    values = coordinates[name][i]
                    values[:] = np.roll(values, round(shift * len(values)), axis=0)
            else:
                name = self.random.choice(list(coordinates))
                coordinates[name][i] = donors.coordinates[name][i]
        return Attacks(attacks.draw, coordinates)

    def scaled(self, attacks: Attacks, factor: Any, factor_of_sets: Any = None) -> Attacks:
        """Each field about its centre. `factor_of_sets` replaces `factor` for all but the energy budgets."""

        def one(name: str, value: np.ndarray) -> np.ndarray:
            own = factor if factor_of_sets is None or name in self.budgeted else factor_of_sets
            offset = per_row(np.asarray(own), value) * (value - self.centre[name])
            return (self.centre[name] + offset).astype(value.dtype)

        return Attacks(attacks.draw, {name: one(name, value) for name, value in attacks.coordinates.items()})

    def elasticities(self, attacks: Attacks, slopes: Slopes) -> dict[str, Each]:
        """d log energy / d log size, for each field. For a linear filter those of the budgets add up to 2."""
        energy = np.where(slopes.energy > 0, slopes.energy, np.inf)
        radial = {
            name: slopes.in_coordinates[name] * (value - self.centre[name])
            for name, value in attacks.coordinates.items()
        }
        return {name: each.reshape(len(energy), -1).sum(1) / energy for name, each in radial.items()}


def normalised(direction: Coordinates) -> Coordinates:
    """With a mean square of 1 in each field of each attack, or else zero."""

    def unit(values: np.ndarray) -> np.ndarray:
        size = np.sqrt(np.mean(values.reshape(len(values), -1).astype(np.float64) ** 2, axis=1))
        return values / per_row(np.where(size > 0, size, np.inf), values)

    return jax.tree.map(unit, direction)


@eqx.filter_jit
def _points_of(adversary: Adversary, draws: Any) -> tuple[dict[str, Any], Coordinates]:
    points = jax.vmap(adversary.points)(draws)
    return points, jax.vmap(adversary.centre)(points)


@eqx.filter_jit
def _projections_of(adversary: Adversary, coordinates: Coordinates) -> Coordinates:
    return jax.vmap(adversary.project)(coordinates)
