"""Projected gradient ascent on the error energy, over all that an adversary may choose."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray

from .._engine.filter import Estimator
from .._engine.integrator import Integrator
from .._engine.trees import where
from .._model.arguments import Weight, float_type, with_array_leaves
from .._results import RESULTS
from .._study.grid import Grid
from .._study.one_draw import Score, score_draw
from .._study.parallel import chunk_jit
from .._study.scenario import Scenario
from .adversary import Adversary, Coordinates
from .batches import can_inline, in_chunks, value_and_gradient
from .objective import AbstractObjective

_CHUNK = 16


class Attacked(AbstractObjective):
    """A case is the index of a start, with the adversary's coordinates."""

    adversary: Adversary
    grid: Grid
    key: PRNGKeyArray

    def __init__(self, scenario: Scenario, key: PRNGKeyArray, vary_delta: bool) -> None:
        self.adversary, self.key = Adversary(with_array_leaves(scenario), vary_delta), key
        example = eqx.filter_eval_shape(lambda: self.adversary.scenario_at(self.adversary.start(key)))
        self.grid = example.grid()

    @property
    def n_intervals(self) -> int:
        return len(self.grid.t1)

    def prepare(self, case: tuple[Array, Coordinates]) -> Any:
        return self.adversary.scenario_at(case[1]).draw(jax.random.fold_in(self.key, case[0]))

    def score(self, filter: Estimator, P0: Weight, prepared: Any, integrator: Integrator) -> Score:
        scenario = eqx.tree_at(lambda scenario: scenario.P0, self.adversary.scenario, P0)
        return score_draw(filter, scenario, prepared, self.grid, integrator)

    def starts(self, count: int) -> tuple[np.ndarray, Coordinates]:
        index = self.cases(0, count)
        return index, jax.device_get(_starts(self, index))


@eqx.filter_jit
def _starts(attacked: Attacked, index: Any) -> Coordinates:
    return jax.vmap(lambda i: attacked.adversary.start(jax.random.fold_in(attacked.key, i)))(index)


def _score(coordinates: Coordinates, fixed: Any, integrator: Integrator) -> Score:
    attacked, filter, P0, index = fixed
    return attacked.score(filter, P0, attacked.prepare((index, coordinates)), integrator)


@chunk_jit
def _climb(attacked: Attacked, filter: Estimator, P0: Weight, integrator: Integrator, climbers: Any) -> Any:
    """One step for each start. A step that gains is kept and the next is longer; otherwise it is shorter."""

    def one(
        index: Array, coordinates: Coordinates, energy: Array, gradient: Coordinates, length: Array
    ) -> Any:
        def moved(value: Array, slope: Array) -> Array:
            size = jnp.sqrt(jnp.mean(slope**2))
            return value + length * jnp.where(size > 0, slope / size, 0)

        trial = attacked.adversary.project(jax.tree.map(moved, coordinates, gradient))
        fixed, inline = (attacked, filter, P0, index), can_inline(filter)
        score, slope = value_and_gradient(_score, trial, fixed, integrator, reverse=True, inline=inline)
        gained = (score.error_energy > energy) & (score.result != RESULTS.max_steps_reached)
        better = trial, score.error_energy, slope, jnp.minimum(2 * length, 64)
        return index, *where(gained, better, (coordinates, energy, gradient, length / 4))

    return jax.vmap(one)(*climbers)


def ascend(
    attacked: Attacked,
    filter: Estimator,
    P0: Weight,
    cases: tuple[np.ndarray, Coordinates],
    steps: int,
    integrator: Integrator,
    on_step: Callable[[np.ndarray], None] = lambda energies: None,
) -> tuple[np.ndarray, Coordinates]:
    full = lambda value: np.full(len(cases[0]), value, float_type())
    climbers = *cases, full(-np.inf), jax.tree.map(np.zeros_like, cases[1]), full(0.25)
    for _ in range(steps + 1):
        climbers = in_chunks(lambda chunk: _climb(attacked, filter, P0, integrator, chunk), climbers, _CHUNK)
        on_step(climbers[2])
        if np.isposinf(climbers[2]).any():
            break
    return climbers[:2]
