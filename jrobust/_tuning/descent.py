"""The training loop on random draws: descend on fresh ones and the hardest so far, and stay where the filter exists."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, Float

from .._results import RESULTS
from .batches import Evaluator, Scores
from .knobs import Knobs, Theta
from .optimiser import Stepper
from .risk import HARDEST, Risk, exponent, n_relevant, risk_and_weights
from .scouting import MOST_ROUNDS, WORTHWHILE, candidates_around

SCOUTING_DRAWS = 128
_N_CANDIDATES = 128
_SCREENING_DRAWS = 2
"""Every candidate runs on these, and only the finalists on all."""
_N_FINALISTS = 5
_WIDER_DECADES = 2, 4, 6
"""How far scouting looks in turn while no candidate runs."""

_RUIN = 3.0
"""A draw is ruined if its energy is this many times the worst so far."""
_DRIFT_OF_WORST = 1.5
"""The most that this worst may rise in a step."""
_SHARES_OF_STEP = np.array([1, 0.5, 0.25, 0, -0.5, -1, -2])
"""Where a step that ruins draws may retreat to."""
_RADII_OF_RETREAT = np.geomspace(0.02, 0.5, 9)
"""Of further, random retreats around its start."""
_MOST_RETREATS = 4
_N_RUINED_PROBES = 8
_MOST_FRAGILE = 32
"""The draws that have been ruined, and are kept in sight."""

_N_CHOICES = 12
_MARGIN = 0.05
"""The chosen values keep this share away from an edge."""
_MOST_NUDGES = 3
_N_HARD_PROBES = 16


class Standing(NamedTuple):
    """How one θ does on some cases. Failures count before the risk, which is over the other draws."""

    failures: int
    risk: float


def standing(risk: Risk, scores: Scores) -> Standing:
    energies = np.sort(scores.energy[scores.code == 0])
    worst = energies[len(energies) - n_relevant(risk, len(energies)) :]
    return Standing(int(scores.blamed.sum()), risk_and_weights(risk, worst)[0] if len(worst) else np.inf)


@dataclasses.dataclass
class Trainer:
    knobs: Knobs
    evaluator: Evaluator
    risk: Risk
    n_draws: int
    random: np.random.Generator

    def __post_init__(self) -> None:
        self.hard = self.fragile = np.zeros(0, np.int32)
        self._drawn = 0
        self._worst = np.inf

    def next_cases(self) -> np.ndarray:
        # Fragile draws would bias a mean, but a maximum should keep them in sight.
        kept = np.union1d(self.hard, self.fragile) if self.risk == "max" else self.hard
        fresh = self.evaluator.objective.cases(
            self._drawn, max(self.n_draws - len(kept), self.n_draws // 2, 1)
        )
        self._drawn += len(fresh)
        return np.union1d(kept, fresh)

    def best_of(
        self, thetas: Float[np.ndarray, "candidates parameters"], cases: np.ndarray
    ) -> tuple[int, Standing]:
        scores = self.evaluator.search(thetas, cases)
        standings = [standing(self.risk, Scores(*row)) for row in zip(*scores)]
        best = min(range(len(thetas)), key=standings.__getitem__)
        return best, standings[best]

    def explore(self, centre: Theta, cases: np.ndarray, decades: float) -> tuple[Theta, Standing]:
        """Try many candidates on a few draws, then the best few on all. Gradients cannot leave a failure."""
        thetas = candidates_around(self.knobs, centre, decades, _N_CANDIDATES, self.random)
        scores = self.evaluator.search(thetas, cases[:_SCREENING_DRAWS])
        energy = np.where(scores.code == 0, scores.energy, 0).sum(1)
        finalists = thetas[np.unique([0, *np.lexsort([energy, scores.blamed.sum(1)])[:_N_FINALISTS]])]
        best, reached = self.best_of(finalists, cases)
        return finalists[best], reached

    def find_start(self, on_round: Callable[[int, Standing], None]) -> tuple[Theta, Standing]:
        """Widen the search until the filter runs, then move a decade at a time while that clearly pays."""
        theta = np.zeros(self.knobs.size)
        cases = self.next_cases()[:SCOUTING_DRAWS]
        reached = Standing(len(cases) + 1, np.inf)
        wider = iter(_WIDER_DECADES)
        decades = 1
        for count in range(1, MOST_ROUNDS + 1):
            before = reached
            theta, reached = self.explore(theta, cases, decades)
            on_round(count, reached)
            if reached.failures:
                cases = cases[np.argsort(~self.evaluator.search(theta, cases).blamed, kind="stable")]
                decades = next(wider, 1 if reached.failures < before.failures else 0)
            else:
                decades = int(before.failures > 0 or reached.risk < WORTHWHILE * before.risk)
            if not decades:
                break
        return theta, reached

    def descend(
        self,
        theta: Theta,
        optimiser: optax.GradientTransformation,
        steps: int,
        on_step: Callable[[Theta, float], None],
    ) -> None:
        stepper = Stepper(optimiser, theta, self._energies_in_jax, exponent(self.risk))
        previous = theta
        for _ in range(steps):
            cases = self.next_cases()
            theta, scores = self._retreat(theta, previous, cases)
            order = np.argsort(
                -np.where(scores.ended_by(RESULTS.plant_diverged), 0, scores.energy), kind="stable"
            )
            if self.risk == "max":
                self.hard = cases[order[:HARDEST]]
            usable = order[scores.code[order] == 0]
            if not len(usable):
                return
            self._worst = min(scores.energy[usable[0]], _DRIFT_OF_WORST * self._worst)
            relevant = cases[usable[: n_relevant(self.risk, len(usable))]]
            risk, gradient = self._risk_and_gradient_of_log(theta, relevant)
            on_step(theta, risk)
            previous = theta
            theta = stepper.step(theta, risk, gradient, relevant)

    def _is_ruined(self, scores: Scores) -> np.ndarray:
        """Failed, or far worse than any draw before: a filter can also lose track without failing."""
        return scores.blamed | ((scores.code == 0) & (scores.energy > _RUIN * self._worst))

    def _retreat(self, theta: Theta, previous: Theta, cases: np.ndarray) -> tuple[Theta, Scores]:
        """Shorten a step that ruined some draws. If its start ruins them too, look around that."""
        line = previous + _SHARES_OF_STEP[:, None] * (theta - previous)
        around = previous + _RADII_OF_RETREAT[:, None] * self.random.normal(
            size=(len(_RADII_OF_RETREAT), len(theta))
        )
        candidates = np.vstack([line, around])
        counts = np.zeros(len(candidates), int)
        tried = {}
        chosen = 0
        while chosen not in tried and len(tried) < _MOST_RETREATS:
            tried[chosen] = scores = self.evaluator.search(candidates[chosen], cases)
            if not (ruined := self._is_ruined(scores)).any():
                break
            # A few of the ruined draws pick the next candidate, which all the draws must then confirm.
            probes = cases[ruined][np.argsort(-scores.energy[ruined])[:_N_RUINED_PROBES]]
            self.fragile = np.union1d(self.fragile, probes)[-_MOST_FRAGILE:]
            counts += self._is_ruined(self.evaluator.search(candidates, probes)).sum(1)
            chosen = int(np.argmin(counts))
        best = min(tried, key=lambda index: self._is_ruined(tried[index]).sum())
        return candidates[best], tried[best]

    def choose(self, start: Theta, visited: list[Theta], cases: np.ndarray) -> tuple[Theta, int | None]:
        """The best of some steps spread over the descent, moved back from any edge that is near, and its step."""
        spread = list(range(len(visited)))[:: -max(1, (len(visited) + 1) // _N_CHOICES)]
        steps = [*spread, 0 if visited else None, None]
        candidates = np.array([*(visited[step] for step in spread), start, np.zeros(self.knobs.size)])
        best, reached = self.best_of(candidates, cases)
        theta = self._away_from_edges(candidates[best], cases)
        is_no_worse = np.array_equal(theta, candidates[best]) or (
            self.best_of(theta[None], cases)[1].failures <= reached.failures
        )
        return theta if is_no_worse else candidates[best], steps[best]

    def _away_from_edges(self, theta: Theta, cases: np.ndarray) -> Theta:
        """An optimum often lies on an edge, where the next fresh draw may be the one to fail."""
        probes = np.union1d(self.fragile, (self.hard if len(self.hard) else cases)[:_N_HARD_PROBES])
        nudges = self.knobs.stretches(_MARGIN * np.eye(len(self.knobs.knobs)))
        for _ in range(_MOST_NUDGES):
            scores = self.evaluator.search(np.vstack([theta, theta + nudges, theta - nudges]), probes)
            self._worst = scores.energy[0][scores.code[0] == 0].max(initial=0)
            ruined = self._is_ruined(scores).sum(1)
            above, below = (ruined[1:] > ruined[0]).reshape(2, -1)
            if np.array_equal(above, below):
                break
            theta = theta + (below.astype(float) - above) @ nudges
        return theta

    def _risk_and_gradient_of_log(self, theta: Theta, cases: np.ndarray) -> tuple[float, Theta]:
        scores, gradients = self.evaluator.gradients(theta, cases)
        usable = np.isfinite(scores.energy) & np.isfinite(gradients).all(1)
        if not usable.any():
            return np.inf, np.zeros(len(theta))
        risk, weights = risk_and_weights(self.risk, scores.energy[usable])
        return risk, weights @ gradients[usable]

    def _energies_in_jax(self, theta: Array, cases: np.ndarray) -> Array:
        objective = self.evaluator.objective

        def energy(case: Array) -> Array:
            return objective.score(
                *self.knobs.member(theta), objective.prepare(case), self.evaluator.integrator
            )[0]

        return jax.vmap(energy)(jnp.asarray(cases))
