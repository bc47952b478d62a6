"""The adversary's side of the minimax problem, kept from one filter to the next.

Past a cliff the energy is a plateau with no useful gradient, so the descent does not work there. The attacks are
scaled to a *size*, which stays below that of the nearest cliff, and grows as the cliff recedes. The problem is

    minimise  log (worst energy)   subject to   log (size at the nearest cliff) ≥ log CLEARANCE

and the gradient is that of its augmented Lagrangian.
"""

import copy
from collections.abc import Callable

import numpy as np

from .._results import RESULTS
from .ascent import ROUND, Population
from .attacks import Attacks, Each, Target, rows
from .cliff import JUMP
from .edges import SMALLEST_SIZE, Edges, sized
from .knobs import Theta
from .moves import Moves
from .risk import power_mean

CLEARANCE = 1.07
"""The size of attack that should still leave the filter on track."""
SHARPNESS = 100
"""The power of the climbers' mean. It is high, so that a crowd on one peak does not outweigh one on a higher."""
_FARTHEST = 1.05 * CLEARANCE
_PENALTY = 20.0
_MULTIPLIER_RATE = 1.5
"""At twice this the multiplier overshoots, and the descent ends farther from the cliff than it needs to."""
_GREATEST_SHORTFALL = 0.05
"""That which the multiplier takes in at one step, so that it does not wind up while the cliff is far inside."""
_GREATEST_MULTIPLIER = 10.0
_POPULATION = 48
_NEW_POPULATION = 96
_ASCENT_STEPS = 2
"""For each filter that is faced."""
_FIRST_SIZE = 0.25
_GROWTH = 1.25
"""Of the size, from one filter to the next."""
_SET_BACK = 0.99
"""The population's size, as a share of the cliff's."""
_MOST_SUSPECTS = 4
"""The attacks past the cliff that one step of ascent hands on to be followed."""
_N_RETURNED = 2
"""The followed attacks that rejoin the population in each round, to be varied there."""
_N_NEWCOMERS = 32
_STEPS_OF_NEWCOMERS = 2 * ROUND
_N_ADMITTED = 2
_FAILURE = float(np.finfo(np.float32).max)


class Minimax:
    """A population of attacks, and those that have found a cliff.

    Attributes:
        size: That of the explorers. The climbers stop at 1.
        worst: The climbers' highest energy short of the cliff.
    """

    def __init__(self, target: Target, moves: Moves) -> None:
        self.target = target
        self.moves = moves
        self.population = Population(moves, _POPULATION)
        self.edges = Edges(moves, len(target.theta), _FARTHEST)
        self.size = _FIRST_SIZE
        self.worst = np.inf
        self._avoids_plateau = True
        self._multiplier = 0.0

    def copy(self) -> "Minimax":
        return copy.deepcopy(self, {id(shared): shared for shared in (self.target, self.moves)})

    @property
    def sees_cliff(self) -> bool:
        return self.edges.nearest < CLEARANCE

    @property
    def climbers(self) -> Attacks:
        """At their present size, and the strongest first."""
        order = np.argsort(-self.population.slopes.energy[self.population.is_climber], kind="stable")
        return sized(self.moves, rows(self.population.attacks, order), min(self.size, 1))

    @property
    def _level(self) -> float:
        """The energy past which the filter counts as thrown off. A failure always is."""
        if not (self._avoids_plateau and self.worst):
            return _FAILURE
        return min(JUMP * self.worst / min(self.size, 1) ** 2, _FAILURE)

    def accept_plateau(self) -> None:
        """The cliff will not leave the scenario, so lower the energy beyond it instead."""
        self._avoids_plateau = False
        self.edges = Edges(self.moves, len(self.target.theta), _FARTHEST)

    def return_to(self, theta: Theta) -> None:
        """Go back to a distant filter. The followed attacks are kept, but must find their edges anew."""
        followed = self.edges.attacks
        self.target = self.target.at(theta)
        self.edges = Edges(self.moves, len(theta), _FARTHEST)
        self.edges.add(followed, np.full(len(followed.draw), CLEARANCE))

    def face(self, theta: Theta) -> None:
        """Bring the attacks up to date with this filter."""
        population = self.population
        self.edges.anticipate(theta - self.target.theta)
        self.target = self.target.at(theta)
        size = min(_GROWTH * self.size, _SET_BACK * self.edges.nearest)
        self.size = float(np.clip(size, SMALLEST_SIZE, CLEARANCE))
        sizes = np.where(population.is_climber, min(self.size, 1), self.size)
        if population.n_steps % ROUND == ROUND // 2:
            population.adopt(rows(self.edges.attacks, np.s_[:_N_RETURNED]))
        population.forget()
        for _ in range(_ASCENT_STEPS):
            energies = population.step(self.target, lambda each: sized(self.moves, each, sizes), self._level)
            is_over = energies > self._level
            self._examine(*rows((population.tried, sizes), np.flatnonzero(is_over)[:_MOST_SUSPECTS]))
            self.edges.follow(self.target, self._level)
            population.renew(is_over & ~population.is_climber)
            # Beside energy budgets the explorers are pulses, which look for cliffs and not for peaks.
            if not self.moves.budgeted:
                self._promote(np.where(is_over, 0, energies) / sizes**2)
        own = population.slopes.energy[population.is_climber]
        if (own <= self._level).any():
            self.worst = float(own[own <= self._level].max())

    def _promote(self, energies: Each) -> None:
        """An explorer on a higher peak climbs at once. Left to rise unseen, that peak would be taken for a cliff."""
        population = self.population
        if not population.is_climber[best := np.argmax(energies)]:
            population.adopt(rows(population.tried, [best]))

    def look_elsewhere(self) -> None:
        """Climb from new starts too. The climbers gather on one peak, and miss another that rises meanwhile."""
        newcomers = Population(self.moves, _N_NEWCOMERS, share_climbing=1)
        for _ in range(_STEPS_OF_NEWCOMERS):
            newcomers.step(self.target, lambda each: sized(self.moves, each, min(self.size, 1)), self._level)
        self.population.adopt(newcomers.strongest(_N_ADMITTED))

    def withstands(self, size: float, steps: int, report: Callable[[], None]) -> bool:
        """Whether a new population fails to throw the filter off. If it succeeds, its attack is followed."""
        population = Population(self.moves, _NEW_POPULATION)
        sizes = np.where(population.is_climber, 1, size)
        for _ in range(steps):
            energies = population.step(self.target, lambda each: sized(self.moves, each, sizes))
            self._examine(
                *rows((population.tried, sizes), np.flatnonzero(energies > self._level)[:_MOST_SUSPECTS])
            )
            self.edges.follow(self.target, self._level)
            report()
            if self.edges.nearest < size:
                return False
        return True

    def _examine(self, suspects: Attacks, sizes: Each) -> None:
        """An attack marks a cliff only if the plant survives it, and the filter survives it when it is small."""
        if not len(sizes):
            return
        is_plant_lost = self.target.scores(sized(self.moves, suspects, sizes)).ended_by(
            RESULTS.plant_diverged
        )
        when_small = self.target.energies(sized(self.moves, suspects, SMALLEST_SIZE))
        self.edges.add(*rows((suspects, sizes), ~is_plant_lost & (when_small <= self._level)))
        if (is_hard_draw := (when_small > self._level) & np.isfinite(when_small)).any():
            self.population.adopt(rows(suspects, is_hard_draw))
            self.worst = float(when_small[is_hard_draw].max())

    def gradient(self) -> Theta:
        """Of the Lagrangian, after a step in its multiplier."""
        slopes = rows(self.population.slopes, self.population.is_climber)
        usable = slopes.energy <= min(self.worst, _FAILURE)
        of_energy = np.zeros(len(self.target.theta))
        if usable.any():
            of_energy = power_mean(slopes.energy[usable], SHARPNESS)[1] @ slopes.in_theta[usable]
        bounded = lambda multiplier: float(np.clip(multiplier, 0, _GREATEST_MULTIPLIER))
        shortfall = np.log(CLEARANCE / self.edges.nearest)
        self._multiplier = bounded(self._multiplier + _MULTIPLIER_RATE * min(shortfall, _GREATEST_SHORTFALL))
        return of_energy - bounded(self._multiplier + _PENALTY * shortfall) * self.edges.gradient
