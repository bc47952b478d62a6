"""Batches of attacks, held in NumPy, and the compiled programs that run them against a filter."""

import dataclasses
from typing import Any, NamedTuple, TypeVar

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Float, Int

from .._engine.escalation import suited
from .._engine.filter import Estimator
from .._engine.integrator import Integrator
from .._model.arguments import Weight, as_array, float_type
from .._results import RESULTS
from .._study.one_draw import Score
from .adversary import Adversary, Coordinates
from .batches import Scores, as_scores, in_chunks, value_and_gradient
from .knobs import AbstractFamily, Theta

T = TypeVar("T")
Each = Float[np.ndarray, " attacks"]

_CHUNK_ON_CPU = 8
_CHUNK_ON_ACCELERATOR = 128
_STEPS_TO_SETTLE = 3000
_USUAL_STEPS = 1, 3, 10, 30, 100, 300
"""For each interval."""
_HEADROOM = 10
_STEEPEST = 1e6
"""A derivative beyond this many times the energy is dropped. It comes from chaos, or from a stiff filter at rest,
whose long steps are stable for the run but not for its derivative."""


class Attacks(NamedTuple):
    draw: Int[np.ndarray, " attacks"]
    """Picks the fields that are not bounded."""
    coordinates: Coordinates


class Slopes(NamedTuple):
    """Each attack's energy with its derivatives. The energy is infinite where the run fails."""

    energy: Each
    in_coordinates: Coordinates
    in_theta: Float[np.ndarray, "attacks parameters"]


def rows(tree: T, index: Any) -> T:
    return jax.tree.map(lambda a: a[index], tree)


def joined(*trees: T) -> T:
    return jax.tree.map(lambda *parts: np.concatenate(parts), *trees)


def per_row(values: np.ndarray, like: np.ndarray) -> np.ndarray:
    return values.reshape(-1, *[1] * (like.ndim - 1))


def where_rows(condition: np.ndarray, chosen: T, other: T) -> T:
    return jax.tree.map(lambda a, b: np.where(per_row(condition, a), a, b), chosen, other)


class OneFilter(AbstractFamily):
    """A family with nothing to tune."""

    filter: Estimator
    P0: Weight

    def member(self, theta: Float[Array, " 0"]) -> tuple[Estimator, Weight]:
        return self.filter, self.P0


@dataclasses.dataclass(frozen=True)
class Target:
    """The member `theta` of a family of filters, facing an adversary."""

    adversary: Adversary
    family: AbstractFamily
    integrator: Integrator
    theta: Theta = dataclasses.field(default_factory=lambda: np.zeros(0))

    def at(self, theta: Theta) -> "Target":
        return dataclasses.replace(self, theta=theta)

    def budgeted(self, steps_per_interval: float) -> "Target":
        """Give up on longer runs. All budgets share their compiled programs."""
        budget = as_array(_STEPS_TO_SETTLE + steps_per_interval * len(self.adversary.grid.t1), "budget")
        return dataclasses.replace(self, integrator=dataclasses.replace(self.integrator, budget=budget))

    def unlimited(self) -> "Target":
        return self.budgeted(self.integrator.max_steps)

    def suited_to(self, attacks: Attacks) -> "Target":
        """With the implicit method at hand, if these runs need it."""
        crawls = lambda n: self.budgeted(n).scores(attacks).ended_by(RESULTS.max_steps_reached).any()
        return dataclasses.replace(self, integrator=suited(self.integrator, crawls))

    def with_room_for(self, attacks: Attacks) -> "Target":
        """Give up on runs that take far longer than these. An enlarged plant can spin faster and faster for ever."""
        for steps_per_interval in _USUAL_STEPS:
            if (
                not self.budgeted(steps_per_interval)
                .scores(attacks)
                .ended_by(RESULTS.max_steps_reached)
                .any()
            ):
                return self.budgeted(_HEADROOM * steps_per_interval)
        return self.unlimited()

    def scores(self, attacks: Attacks, thetas: np.ndarray | None = None) -> Scores:
        """With `thetas`, each attack meets a member of its own."""
        return as_scores(self._run(_score_chunk, attacks, thetas))

    def energies(self, attacks: Attacks) -> Each:
        return _without_unfinished(self.scores(attacks))

    def slopes(self, attacks: Attacks) -> Slopes:
        score, gradients = self._run(_gradient_chunk, attacks)
        energy = _without_unfinished(as_scores(score))
        return Slopes(energy, *(_if_usable(gradient, energy) for gradient in gradients))

    def _run(self, program: Any, attacks: Attacks, thetas: np.ndarray | None = None) -> Any:
        thetas = np.tile(self.theta, (len(attacks.draw), 1)) if thetas is None else thetas
        size = _CHUNK_ON_CPU if jax.default_backend() == "cpu" else _CHUNK_ON_ACCELERATOR
        work = lambda chunk: program(self.adversary, self.family, self.integrator, chunk)
        return in_chunks(work, (thetas.astype(float_type()), attacks), size)


def _if_usable(gradient: T, energy: Each) -> T:
    steepest = [np.abs(each).max(tuple(range(1, each.ndim)), initial=0) for each in jax.tree.leaves(gradient)]
    is_usable = np.max(steepest, axis=0) / _STEEPEST < energy
    return where_rows(is_usable, gradient, jax.tree.map(np.zeros_like, gradient))


def _without_unfinished(scores: Scores) -> Each:
    """A run that the solver gave up shows nothing about the filter."""
    return np.where(scores.ended_by(RESULTS.max_steps_reached), 0, scores.energy)


def _score(variable: tuple[Coordinates, Array], fixed: Any, integrator: Integrator) -> Score:
    coordinates, theta = variable
    adversary, family, draw = fixed
    return adversary.score(*family.member(theta), draw, coordinates, integrator)


@eqx.filter_jit
def _score_chunk(adversary: Adversary, family: AbstractFamily, integrator: Integrator, chunk: Any) -> Score:
    def one(theta: Array, attack: Attacks) -> Score:
        return _score((attack.coordinates, theta), (adversary, family, attack.draw), integrator)

    return jax.vmap(one)(*chunk)


@eqx.filter_jit
def _gradient_chunk(adversary: Adversary, family: AbstractFamily, integrator: Integrator, chunk: Any) -> Any:
    def one(theta: Array, attack: Attacks) -> Any:
        variable = attack.coordinates, theta
        fixed = adversary, family, attack.draw
        inline = family.filter.is_single_pass
        return value_and_gradient(_score, variable, fixed, integrator, reverse=True, inline=inline)

    return jax.vmap(one)(*chunk)
