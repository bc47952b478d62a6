"""How much larger the uncertainty may be before a filter loses track."""

import dataclasses
from typing import Unpack

import numpy as np
from jaxtyping import Float, PRNGKeyArray

from .._engine.filter import Estimator
from .._engine.integrator import SolverOptions
from .._model.arguments import as_count, as_positive
from .._results import RESULTS
from .._study.scenario import Scenario
from .ascent import ROUND, Population
from .attacks import Attacks, Target, joined, rows
from .cliff import bisect
from .moves import Moves
from .stages import Stages, stages
from .worst_case import WorstCase, as_worst_case, target_of

_LEAST_FACTOR = 1e-3
_GREATEST_FACTOR = 1e3
_WIDENING = 1.25
"""Of the factor while no attack passes the limit. Wider steps would jump far onto a plateau."""
_N_SCALED = 8
"""The attacks whose own least factor is found at a time."""
_PRECISION = 1e-3
_GAPS = 0.05, 0.005
"""How far below the best factor so far the search works, at its first step and its last."""
_CURVE = np.array([1.25, 1.1, 1, 0.97, 0.9, 0.8, 0.65, 0.5, 0.35, 0.2, 0])
"""The factors of the curve, as shares of the margin."""
_CURVE_STARTS = 8


@dataclasses.dataclass(frozen=True)
class Margin:
    """An upper bound on a filter's margin: a stronger search may lower it, and none can raise it.

    Attributes:
        factor: How many times as large the bounded fields are in `attack`. Below 1 the filter is not safe as
            specified. It is 0 if the limit is passed at their centres, and infinite if not even at `reach`.
        limit: The error energy that counts as losing track.
        attack: The run that passes it, or None if `factor` is infinite.
        factors: A range of factors, for `plot.margin`.
        energies: The worst energy found at each.
        reach: The greatest factor searched. It is 1,000, or that at which runs took too many steps to finish.
    """

    factor: float
    limit: float
    attack: WorstCase | None
    factors: Float[np.ndarray, " points"]
    energies: Float[np.ndarray, " points"]
    reach: float = _GREATEST_FACTOR

    def __str__(self) -> str:
        if self.attack is None:
            return (
                f"No attack got the error energy past {self.limit:.5g}, with up to {self.reach:,.4g} times "
                "the uncertainty. A stronger search may find one."
            )
        verdict = " The filter is NOT SAFE as specified." if self.factor < 1 else ""
        return (
            f"Margin {self.factor:.4g}, an upper bound: with that many times the uncertainty, an attack gets the "
            f"error energy past {self.limit:.5g}.{verdict} {self.attack}"
        )


def margin(
    filter: Estimator,
    scenario: Scenario,
    *,
    limit: float,
    key: PRNGKeyArray,
    n_starts: int = 64,
    steps: int = 80,
    vary_delta: bool = True,
    progress: bool | None = None,
    **options: Unpack[SolverOptions],
) -> Margin:
    """Find how many times as large every bounded field may be before an attack gets the energy past `limit`.

    Each set that `worst_case` searches is scaled about its centre, and an energy budget by the factor's square.
    A run that fails is past any limit, also when it is the plant that diverges. The result is an upper bound.

    Args:
        filter: Any filter or smoother.
        scenario: Its distributions give the admissible sets, at the factor 1.
        limit: The error energy at which the filter counts as having lost track.
        key: A JAX random key.
        n_starts: The attacks that climb side by side.
        steps: Their steps of ascent.
        vary_delta: As in `worst_case`.
        progress: Whether to show a progress bar. By default it shows on a terminal.
        **options: See `SolverOptions`.
    """
    target = target_of(filter, scenario, key, vary_delta, options)
    limit = float(as_positive(limit, "limit"))
    n_starts = as_count(n_starts, "n_starts")
    steps = as_count(steps, "steps")
    search = MarginSearch(target, limit, n_starts)
    with stages(progress, "Attacking", steps) as bar:
        search.run(steps, bar)
        bar.begin("Tracing the curve")
        factors, energies = search.curve()
    attack = None
    if search.best is not None:
        scaled = search.moves.scaled(search.best, search.factor)
        attack = as_worst_case(filter, target, scaled, np.maximum.accumulate(search.history), options)
    return Margin(search.factor, limit, attack, factors, energies, search.reach)


class MarginSearch:
    """The population climbs just below the least factor so far. An attack that passes the limit there lowers it."""

    def __init__(self, target: Target, limit: float, n_starts: int) -> None:
        self.limit = limit
        self.moves = Moves(target.adversary)
        self.population = Population(self.moves, n_starts)
        self.target = target.with_room_for(rows(self.population.attacks, np.s_[:_N_SCALED]))
        self.factor = np.inf
        self.reach = _GREATEST_FACTOR
        self.best: Attacks | None = None
        self.history: list[np.ndarray] = []

    def run(self, steps: int, bar: Stages) -> None:
        working = 1.0
        for step, gap in enumerate(np.geomspace(*_GAPS, steps), 1):
            energies = self.population.step(self.target, lambda each, by=working: self.moves.scaled(each, by))
            self.history.append(energies)
            before = self.factor
            if (energies > self.limit).any():
                self._shrink(rows(self.population.tried, np.argsort(-energies)[:_N_SCALED]), working)
            elif step % ROUND == 0 or step == steps:
                self._try_the_best(working)
            bar.step(f"factor {self.factor:.4g}")
            if self.factor == 0:
                return
            if self.factor < before or step % ROUND == 0:
                working = min(self.factor, self.reach) * (1 - gap)
                self.population.forget()

    def _passes(self, attacks: Attacks, factor: np.ndarray | float) -> np.ndarray:
        """Also true of a run that is given up. An enlarged plant can be too slow to run between the factor at
        which the limit is passed and that at which it fails outright, and the search must get below both."""
        return self.target.scores(self.moves.scaled(attacks, factor)).energy > self.limit

    def _try_the_best(self, factor: float) -> None:
        """Those that stay below the limit where they climb may still pass it below the least factor so far."""
        attacks = joined(
            self.population.strongest(_N_SCALED // 2), self.population.most_promising(_N_SCALED // 2)
        )
        while factor < (end := min(self.factor, self.reach)):
            factor = min(_WIDENING * factor, end)
            self._shrink(attacks, factor)

    def _shrink(self, attacks: Attacks, factor: float) -> None:
        """Find how far those that pass the limit at `factor` can be scaled down."""
        attacks = rows(attacks, self._passes(attacks, factor))
        if not len(attacks.draw):
            return
        if (at_centre := self.target.energies(self.moves.scaled(attacks, 0.0)) > self.limit).any():
            self.factor = 0.0
            self.best = rows(attacks, [np.argmax(at_centre)])
            return
        high = np.full(len(attacks.draw), factor)
        low = high / _WIDENING
        while (is_over := self._passes(attacks, low) & (low > _LEAST_FACTOR * factor)).any():
            high = np.where(is_over, low, high)
            low = np.where(is_over, low / _WIDENING**2, low)
        high = bisect(lambda factors: self._passes(attacks, factors), low, high, _PRECISION)[1]
        is_given_up = self.target.scores(self.moves.scaled(attacks, high)).ended_by(RESULTS.max_steps_reached)
        self.reach = float(high[is_given_up].min(initial=self.reach))
        high = np.where(is_given_up, np.inf, high)
        if high.min() < self.factor:
            self.factor = float(high.min())
            self.best = rows(attacks, [np.argmin(high)])

    def curve(self) -> tuple[np.ndarray, np.ndarray]:
        """A short ascent at each factor, from the attacks of the one above."""
        factors = _CURVE * (self.factor if 0 < self.factor < np.inf else 1)
        seeds = self.population.strongest(_CURVE_STARTS // 2)
        energies = []
        for factor in factors:
            is_past = self.best is not None and factor >= self.factor
            population = Population(self.moves, _CURVE_STARTS, joined(self.best, seeds) if is_past else seeds)
            for _ in range(ROUND):
                population.step(self.target, lambda each, by=factor: self.moves.scaled(each, by))
            energies.append(population.peak_energy.max())
            if not is_past:
                seeds = population.strongest(_CURVE_STARTS // 2)
                # This too is an attack, and may be better than the search's.
                self._shrink(seeds, factor)
        if self.best is not None and self.factor not in factors:
            factors = np.append(factors, self.factor)
            energies.append(self.target.energies(self.moves.scaled(self.best, self.factor))[0])
        order = np.argsort(factors)
        # Each set holds the smaller ones.
        return factors[order], np.maximum.accumulate(np.array(energies)[order])
