"""The training loop: descend on fresh draws and the hardest seen so far, and stay where the filter exists."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, Float

from .._model.arguments import float_type
from .._results import RESULTS
from .ascent import Attacked, ascend
from .batches import Evaluator, Scores
from .knobs import Knobs
from .risk import HARDEST, Risk, exponent, n_relevant, risk_and_weights

Theta = Float[np.ndarray, " parameters"]
_ATTACKERS, _ATTACK_STEPS = 16, 3
_SCOUTING_DRAWS, _MOST_ROUNDS = 128, 10
_RUIN, _MOST_RETREATS, _MOST_FRAGILE, _MARGIN = 3, 4, 32, 0.05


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
    attacked: Attacked | None

    def __post_init__(self) -> None:
        self.hard = self.fragile = np.zeros(0, np.int32)
        self._drawn, self._worst = 0, np.inf
        self.attacks = None if self.attacked is None else self.attacked.starts(_ATTACKERS)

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
    ) -> tuple[Theta, Standing]:
        scores = self.evaluator.search(thetas, cases)
        standings = [standing(self.risk, Scores(*row)) for row in zip(*scores)]
        best = min(range(len(thetas)), key=standings.__getitem__)
        return thetas[best], standings[best]

    def explore(self, centre: Theta, cases: np.ndarray, decades: float) -> tuple[Theta, Standing]:
        """Try many candidates on a few draws, then the best few on all. Gradients cannot leave a failure."""
        from scipy.stats import qmc

        # One direction for each knob, so that a matrix is scaled as a whole.
        knobs = self.knobs.knobs
        offsets = decades * np.log(10) * (2 * qmc.Halton(len(knobs), rng=self.random).random(127) - 1)
        thetas = np.vstack(
            [centre, centre + np.hstack([knob.stretch(column) for knob, column in zip(knobs, offsets.T)])]
        )
        scores = self.evaluator.search(thetas, cases[:2])
        energy = np.where(scores.code == 0, scores.energy, 0).sum(1)
        finalists = np.lexsort([energy, scores.blamed.sum(1)])[:5]
        return self.best_of(thetas[np.unique([0, *finalists])], cases)

    def find_start(self) -> tuple[Theta, Standing]:
        """Widen the search until the filter runs, then move a decade at a time while that clearly pays."""
        theta, cases = np.zeros(self.knobs.size), self.next_cases()[:_SCOUTING_DRAWS]
        reached = Standing(len(cases) + 1, np.inf)
        wider = iter((2, 4, 6))
        decades = 1
        for _ in range(_MOST_ROUNDS):
            before, (theta, reached) = reached, self.explore(theta, cases, decades)
            if reached.failures:
                cases = cases[np.argsort(~self.evaluator.search(theta, cases).blamed, kind="stable")]
                decades = next(wider, 1 if reached.failures < before.failures else 0)
            else:
                decades = int(before.failures > 0 or reached.risk < 0.9 * before.risk)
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
        optimiser = optax.with_extra_args_support(optimiser)

        @jax.jit
        def update(theta: Any, state: Any, value: Any, gradient: Any, cases: Any) -> Any:
            objective = self._as_jax_function(cases)
            return optimiser.update(gradient, state, theta, value=value, grad=gradient, value_fn=objective)

        state, previous = optimiser.init(theta.astype(float_type())), theta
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
            self._worst = min(scores.energy[usable[0]], 1.5 * self._worst)
            relevant = cases[usable[: n_relevant(self.risk, len(usable))]]
            self._attack(theta)
            value, gradient = self._log_risk(theta, relevant)
            on_step(theta, float(np.exp(value)))
            state = jax.device_get(state)  # As NumPy it has no weak types, which would compile a second time.
            updates, state = update(theta.astype(float_type()), state, value, gradient, relevant)
            # No step changes a parameter by more than a factor of e, whatever the optimiser.
            previous, theta = theta, theta + np.clip(np.nan_to_num(np.asarray(updates)), -1, 1)

    def _is_ruined(self, scores: Scores) -> np.ndarray:
        """Failed, or far worse than any draw before: a filter can also lose track without failing."""
        return scores.blamed | ((scores.code == 0) & (scores.energy > _RUIN * self._worst))

    def _retreat(self, theta: Theta, previous: Theta, cases: np.ndarray) -> tuple[Theta, Scores]:
        """Shorten a step that ruined some draws. If its start ruins them too, look around that."""
        line = previous + np.array([1, 0.5, 0.25, 0, -0.5, -1, -2])[:, None] * (theta - previous)
        around = previous + np.geomspace(0.02, 0.5, 9)[:, None] * self.random.normal(size=(9, len(theta)))
        candidates, tried, chosen = np.vstack([line, around]), {}, 0
        counts = np.zeros(len(candidates), int)
        while chosen not in tried and len(tried) < _MOST_RETREATS:
            tried[chosen] = scores = self.evaluator.search(candidates[chosen], cases)
            if not (ruined := self._is_ruined(scores)).any():
                break
            # A few of the ruined draws pick the next candidate, which all the draws must then confirm.
            witnesses = cases[ruined][np.argsort(-scores.energy[ruined])[:8]]
            self.fragile = np.union1d(self.fragile, witnesses)[-_MOST_FRAGILE:]
            counts += self._is_ruined(self.evaluator.search(candidates, witnesses)).sum(1)
            chosen = int(np.argmin(counts))
        best = min(tried, key=lambda index: self._is_ruined(tried[index]).sum())
        return candidates[best], tried[best]

    def choose(self, visited: list[Theta], cases: np.ndarray) -> Theta:
        """The best of some steps spread over the descent, moved back from any edge that is near."""
        spread = visited[:: -max(1, len(visited) // 12)]
        # Random draws say nothing of the progress made against the adversary.
        candidates = (
            spread[:1] if self.attacked is not None else [*spread, visited[0], np.zeros(self.knobs.size)]
        )
        best, reached = self.best_of(np.array(candidates), cases)
        theta = best
        # An optimum often lies on an edge, where the next fresh draw may be the one to fail.
        knobs, probes = (
            self.knobs.knobs,
            np.union1d(self.fragile, self.hard[:16] if len(self.hard) else cases[:16]),
        )
        nudges = np.hstack(
            [knob.stretch(column) for knob, column in zip(knobs, _MARGIN * np.eye(len(knobs)))]
        )
        for _ in range(3):
            scores = self.evaluator.search(np.vstack([theta, theta + nudges, theta - nudges]), probes)
            self._worst = scores.energy[0][scores.code[0] == 0].max(initial=0)
            ruined = self._is_ruined(scores).sum(1)
            above, below = (ruined[1:] > ruined[0]).reshape(2, -1)
            if np.array_equal(above, below):
                break
            theta = theta + (below.astype(float) - above) @ nudges
        is_no_worse = theta is best or self.best_of(theta[None], cases)[1].failures <= reached.failures
        return theta if is_no_worse else best

    def _attack(self, theta: Theta) -> None:
        if self.attacked is not None and self.attacks is not None:
            filter, P0 = self.knobs.member(jnp.asarray(theta, float_type()))
            self.attacks = ascend(
                self.attacked, filter, P0, self.attacks, _ATTACK_STEPS, self.evaluator.integrator
            )

    def _log_risk(self, theta: Any, cases: np.ndarray) -> tuple[np.ndarray, Theta]:
        parts = [self.evaluator.gradients(theta, cases)]
        if self.attacked is not None:
            parts.append(
                dataclasses.replace(self.evaluator, objective=self.attacked).gradients(theta, self.attacks)
            )
        energies = np.concatenate([scores.energy for scores, _ in parts])
        gradients = np.concatenate([gradient for _, gradient in parts])
        usable = np.isfinite(energies) & np.isfinite(gradients).all(1)
        value, weights = (
            risk_and_weights(self.risk, energies[usable]) if usable.any() else (np.inf, np.zeros(0))
        )
        value = np.log(max(value, np.finfo(float_type()).tiny))
        return np.asarray(value, float_type()), (weights @ gradients[usable]).astype(float_type())

    def _as_jax_function(self, cases: np.ndarray) -> Callable[[Any], Any]:
        """The step's objective for optimisers that search along a line, such as L-BFGS."""
        evaluator, power = self.evaluator, exponent(self.risk)

        def log_risk(theta: Array) -> Array:
            def energy(case: Array) -> Array:
                prepared = evaluator.objective.prepare(case)
                return evaluator.objective.score(*self.knobs.member(theta), prepared, evaluator.integrator)[0]

            logarithms = power * jnp.log(jax.vmap(energy)(jnp.asarray(cases)))
            return (jax.nn.logsumexp(logarithms) - np.log(len(cases))) / power

        return log_risk
