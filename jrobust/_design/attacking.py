"""Fresh attacks on the tuned candidates. They run on the programs that the tuning compiled."""

import dataclasses
import functools
from collections.abc import Sequence

import jax
import numpy as np

from .._study.scenario import Scenario
from .._tuning.adversary import Adversary
from .._tuning.ascent import Found, Population, search
from .._tuning.attacks import Attacks, Each, Target, joined, rows
from .._tuning.cliff import is_past_cliff
from .._tuning.margin import Margin, MarginSearch
from .._tuning.moves import Moves
from .._tuning.tuned import UnderAttack
from .._tuning.worst_case import WorstCase, as_worst_case
from .entrant import Entrant, Task
from .evidence import Evidence
from .held_out import N_FOLDS_OF_DRAWS

N_SEARCHES = N_FOLDS_OF_DRAWS
"""On each candidate. They are independent, so their spread shows how far a difference is luck."""
_N_TRACED = 4
_N_FACTORS = 20
_REACH = 1.25


class Attacker:
    """An attack that is found on one candidate is tried on all, so a lucky search does not count against one."""

    def __init__(self, task: Task) -> None:
        self.task = task
        self._found: dict[tuple[str, int], Found] = {}

    @functools.cached_property
    def _adversaries(self) -> list[Adversary]:
        assert isinstance(self.task.data.seen, Scenario)
        keys = jax.random.split(self.task.attack_key, N_SEARCHES)
        return [Adversary(self.task.data.seen, key) for key in keys]

    def _target(self, entrant: Entrant, fold: int) -> Target:
        run = entrant.run
        return Target(self._adversaries[fold], run.knobs, run.exact, run.theta).unlimited()

    def _search(self, entrant: Entrant, target: Target, seeds: Attacks | None = None) -> Found:
        population = Population(Moves(target.adversary), self.task.effort.n_starts, seeds)
        report = lambda energy: entrant.report(f"worst {energy:.4g}")
        return search(population, target, self.task.effort.attack_steps, report)

    def search(self, entrant: Entrant, fold: int) -> None:
        self._found[entrant.name, fold] = self._search(entrant, self._target(entrant, fold))

    def has_searched(self, entrant: Entrant, fold: int) -> bool:
        return (entrant.name, fold) in self._found

    def _worst_known(self, entrant: Entrant, folds: Sequence[int]) -> tuple[Each, Target, Attacks]:
        """The energy in each fold, then the worst of all those attacks with its target."""
        energies = []
        attacks = []
        for fold in folds:
            pool = joined(*(found.attack for (_, own), found in sorted(self._found.items()) if own == fold))
            on_pool = self._target(entrant, fold).energies(pool)
            energies.append(on_pool.max())
            attacks.append(rows(pool, [on_pool.argmax()]))
        worst = int(np.argmax(energies))
        return np.array(energies), self._target(entrant, folds[worst]), attacks[worst]

    def record(self, entrant: Entrant, evidence: Evidence, folds: Sequence[int]) -> None:
        energies = self._worst_known(entrant, folds)[0]
        evidence.attack = float(energies.max())
        evidence.folds = evidence.folds.copy()
        evidence.folds[folds] = np.maximum(evidence.folds[folds], energies)
        evidence.was_searched = all(self.has_searched(entrant, fold) for fold in folds)

    def compare_with_start(self, entrant: Entrant, evidence: Evidence, folds: Sequence[int]) -> None:
        """Fill in `Tuned.attack`."""
        energies, after, attack = self._worst_known(entrant, folds)
        before = after.at(entrant.run.knobs.starting_theta()).with_room_for(attack)
        on_start = self._search(entrant, before, attack)
        moves = Moves(after.adversary)
        lost = is_past_cliff(before, moves, on_start.attack), is_past_cliff(after, moves, attack)
        under_attack = UnderAttack(on_start.energy, float(energies.max()), *lost)
        evidence.tuned = dataclasses.replace(evidence.tuned, attack=under_attack)

    def margin(self, entrant: Entrant, limit: float, folds: Sequence[int]) -> Margin:
        _, target, attack = self._worst_known(entrant, folds)
        effort = self.task.effort
        searching = MarginSearch(target, limit, effort.n_starts)
        searching.population.adopt(attack)
        searching.run(effort.attack_steps, _Reporting(entrant))  # pyright: ignore[reportArgumentType]
        found = [attack, searching.population.strongest(_N_TRACED)]
        return _traced(
            searching, joined(*found) if searching.best is None else joined(*found, searching.best)
        )

    def replay(self, entrant: Entrant, evidence: Evidence, folds: Sequence[int]) -> WorstCase:
        energies, target, attack = self._worst_known(entrant, folds)
        return as_worst_case(evidence.tuned.filter, target, attack, energies[None], self.task.options)


def _traced(searching: MarginSearch, attacks: Attacks) -> Margin:
    """The energy of the known attacks at each factor, from nothing to beyond both the margin and the specification."""
    found = searching.factor if np.isfinite(searching.factor) else 1.0
    factors = np.union1d(np.linspace(0, _REACH * max(found, 1), _N_FACTORS), [found, 1])
    count = len(attacks.draw)
    scaled = searching.moves.scaled(
        rows(attacks, np.tile(np.arange(count), len(factors))), np.repeat(factors, count)
    )
    # Each set holds the smaller ones.
    energies = np.maximum.accumulate(searching.target.energies(scaled).reshape(-1, count).max(1))
    factor = float(factors[energies > searching.limit].min(initial=searching.factor))
    return Margin(factor, searching.limit, None, factors, energies, searching.reach)


class _Reporting:
    """For a search whose steps are not steps of the race."""

    def __init__(self, entrant: Entrant) -> None:
        self.step = entrant.report
