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
from .batches import Evaluator, Scores
from .knobs import Knobs
from .risk import HARDEST, Risk, exponent, n_relevant, risk_and_weights
from .worst_case import Attacked, ascend

Theta = Float[np.ndarray, " parameters"]
_ATTACKERS, _ATTACK_STEPS = 16, 3
_SCOUTING_DRAWS, _MOST_ROUNDS = 128, 10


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
        self.hard, self._drawn = np.zeros(0, np.int32), 0
        self.attacks = None if self.attacked is None else self.attacked.starts(_ATTACKERS)

    def next_cases(self) -> np.ndarray:
        fresh = self.evaluator.objective.cases(
            self._drawn, max(self.n_draws - len(self.hard), self.n_draws // 2, 1)
        )
        self._drawn += len(fresh)
        return np.unique(np.concatenate([self.hard, fresh]))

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
            relevant = cases[usable[: n_relevant(self.risk, len(usable))]]
            self._attack(theta)
            value, gradient = self._log_risk(theta, relevant)
            on_step(theta, float(np.exp(value)))
            updates, state = update(theta.astype(float_type()), state, value, gradient, relevant)
            # No step changes a parameter by more than a factor of e, whatever the optimiser.
            previous, theta = theta, theta + np.clip(np.nan_to_num(np.asarray(updates)), -1, 1)

    def _retreat(self, theta: Theta, previous: Theta, cases: np.ndarray) -> tuple[Theta, Scores]:
        """Shorten a step that made draws fail. If the step's start fails on them too, look around it."""
        scores = self.evaluator.search(theta, cases)
        if not scores.blamed.any():
            return theta, scores
        failing = cases[scores.blamed][:4]
        line = previous + np.array([1, 0.5, 0.25, 0.1, 0, -0.5, -1])[:, None] * (theta - previous)
        around = previous + np.geomspace(0.02, 0.5, 25)[:, None] * self.random.normal(size=(25, len(theta)))
        candidates = np.vstack([line, around])
        best = candidates[np.argmin(self.evaluator.search(candidates, failing).blamed.sum(1))]
        retried = self.evaluator.search(best, cases)
        return (best, retried) if retried.blamed.sum() < scores.blamed.sum() else (theta, scores)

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
