"""Attacks that throw a filter off, followed along the edge of the cliff while the filter changes.

An attack that breaks one filter often spares its neighbour, and may even fail at a larger size, when its timing no
longer fits. So each keeps climbing at a size of its own, which shrinks when it succeeds and creeps up when it does not.
Along the edge the energy E is constant, which gives d log size / dθ = −(∂E/∂θ) / (∂E/∂ log size).
"""

from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from .adversary import Coordinates
from .ascent import MOMENTUM
from .attacks import Attacks, Each, Slopes, Target, joined, rows, where_rows
from .moves import Moves, normalised

SMALLEST_SIZE = 0.01
_POWER_FOR_SETS = 0.25
"""Beside energy budgets, the other sets scale with this power of the size. Their edges are often physical limits."""
_MOST_FOLLOWED = 16
_ALIKE = 0.9
"""Of two attacks whose correlation is above this, only the one with the nearer edge is followed."""
_LENGTH = 0.1
_SHRINKING = 0.01, 0.3
"""The first and the greatest fall in log size. It doubles with each success in a row."""
_CREEPING = 0.001, 0.05
"""The first and the greatest rise in log size."""
_ACCELERATION = 1.25
"""Of that rise, with each miss in a row."""
_MEMORY = 0.7
"""The weight of the past in an edge's gradient."""
_LEAST_ELASTICITY = 5.0
"""An attack that is less steep than this is far from its edge, and says little about it."""
_SOFTNESS = 0.02
"""Edges within about this share of the nearest also count in the gradient."""


def _power_for_sets(moves: Moves) -> float:
    return _POWER_FOR_SETS if moves.budgeted else 1.0


def sized(moves: Moves, attacks: Attacks, size: Any) -> Attacks:
    """At size 1 an attack is within the scenario's own bounds."""
    return moves.scaled(attacks, size, size ** _power_for_sets(moves))


class _Followed(NamedTuple):
    attacks: Attacks
    direction: Coordinates
    size: Each
    change: Each
    """The last change in log size."""
    in_theta: Float[np.ndarray, "attacks parameters"]
    """∂ log E / ∂θ times ∂ log E / ∂ log size, summed over recent steps. Those nearest the edge dominate."""
    in_size: Each
    """The square of the latter, summed likewise, so that `gradient` is a least-squares fit."""

    @property
    def gradient(self) -> Float[np.ndarray, "attacks parameters"]:
        return -self.in_theta / np.maximum(self.in_size, _LEAST_ELASTICITY**2)[:, None]


class Edges:
    """Sizes beyond `farthest` count as no cliff at all."""

    def __init__(self, moves: Moves, n_parameters: int, farthest: float) -> None:
        self.moves = moves
        self.farthest = farthest
        self._n_parameters = n_parameters
        self._followed = self._newly_followed(rows(moves.fresh(1, 0), np.s_[:0]), np.zeros(0))

    def _newly_followed(self, attacks: Attacks, sizes: Each) -> _Followed:
        direction = jax.tree.map(np.zeros_like, attacks.coordinates)
        change = np.full(len(sizes), -_SHRINKING[0])
        in_theta = np.zeros((len(sizes), self._n_parameters))
        return _Followed(attacks, direction, sizes * np.exp(change), change, in_theta, np.zeros(len(sizes)))

    def add(self, attacks: Attacks, sizes: Each) -> None:
        """Attacks that succeeded at these sizes."""
        self._followed = joined(self._followed, self._newly_followed(attacks, sizes))

    @property
    def attacks(self) -> Attacks:
        return rows(self._followed.attacks, np.argsort(self._followed.size, kind="stable"))

    @property
    def nearest(self) -> float:
        """The least size at which one of the attacks throws the filter off."""
        return float(self._followed.size.min(initial=self.farthest))

    @property
    def gradient(self) -> Float[np.ndarray, " parameters"]:
        """Of the logarithm of `nearest`."""
        weights = (self.nearest / self._followed.size) ** (1 / _SOFTNESS)
        return weights @ self._followed.gradient / max(weights.sum(), 1)

    def anticipate(self, step: Float[np.ndarray, " parameters"]) -> None:
        """Move each size as its edge should move with this step in θ."""
        size = self._followed.size * np.exp(
            np.clip(self._followed.gradient @ step, -_SHRINKING[1], _SHRINKING[1])
        )
        self._followed = self._followed._replace(size=np.minimum(size, self.farthest))

    def follow(self, target: Target, level: float) -> None:
        """One step for each attack. It succeeds if its energy passes `level`."""
        if not len(self._followed.size):
            return
        old = rows(self._followed, self._distinct())
        at_size = sized(self.moves, old.attacks, old.size)
        slopes = target.slopes(at_size)
        succeeds = slopes.energy > level
        direction = jax.tree.map(
            lambda a, b: MOMENTUM * a + b, old.direction, normalised(slopes.in_coordinates)
        )
        energy = np.where(slopes.energy > 0, slopes.energy, np.inf)
        elasticity = self._elasticity(at_size, slopes)
        after_miss = _Followed(
            self.moves.stepped(old.attacks, direction, np.full(len(energy), _LENGTH)),
            direction,
            old.size,
            np.clip(_ACCELERATION * old.change, *_CREEPING),
            _MEMORY * old.in_theta + slopes.in_theta * (elasticity / energy)[:, None],
            _MEMORY * old.in_size + elasticity**2,
        )
        after_success = old._replace(change=-np.clip(-2 * old.change, *_SHRINKING))
        new = where_rows(succeeds, after_success, after_miss)
        new = new._replace(size=np.minimum(new.size * np.exp(new.change), self.farthest))
        # An attack that succeeds at any size owes that to the fields that are drawn, and marks no edge.
        self._followed = rows(new, new.size > SMALLEST_SIZE)

    def _distinct(self) -> np.ndarray:
        """A filter can be thrown off in several ways, and copies of one must not crowd out the others."""
        coordinates = self._followed.attacks.coordinates
        offsets = normalised({name: each - self.moves.centre[name] for name, each in coordinates.items()})
        flat = [each.reshape(len(each), -1) for each in offsets.values()]
        correlation = np.mean([each @ each.T / each.shape[1] for each in flat], axis=0)
        kept: list[int] = []
        for i in np.argsort(self._followed.size, kind="stable"):
            if (correlation[i, kept] < _ALIKE).all():
                kept.append(i)
        return np.array(kept[:_MOST_FOLLOWED])

    def _elasticity(self, at_size: Attacks, slopes: Slopes) -> Each:
        """∂ log E / ∂ log size."""
        elasticities = self.moves.elasticities(at_size, slopes)
        powers = [1 if name in self.moves.budgeted else _power_for_sets(self.moves) for name in elasticities]
        return np.array(powers) @ np.array(list(elasticities.values()))
