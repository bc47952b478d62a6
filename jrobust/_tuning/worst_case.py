"""Search for the draw that hurts a filter most, by projected gradient ascent from many starts."""

import dataclasses
from collections.abc import Callable
from typing import Any, Unpack

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from .._engine.filter import Estimator
from .._engine.integrator import Integrator, SolverOptions, make_integrator
from .._engine.trees import where
from .._model.arguments import Weight, as_count, float_type, with_array_leaves
from .._results import RESULT_NAMES, RESULTS, code_of
from .._study.grid import Grid
from .._study.one_draw import Score, Simulation, score_draw
from .._study.parallel import chunk_jit
from .._study.progress import progress_bar
from .._study.randomness import as_key
from .._study.scenario import Scenario
from .._study.simulate import check_pairing, simulate
from .adversary import Adversary, Coordinates
from .batches import can_inline, in_chunks, value_and_gradient
from .objective import AbstractObjective

_CHUNK = 16


@dataclasses.dataclass(frozen=True)
class WorstCase:
    """The worst run found. Its energy is a lower bound on the true worst case, never an upper one.

    Attributes:
        lower_bound: Its error energy, which is infinite if the search made the run fail.
        scenario: That run, with all that was searched fixed. `simulate(filter, scenario, key=key)` replays it.
        key: Picks the fields that are unbounded, and so were drawn and not searched.
        simulation: The replay.
        searched: The names of the fields that were searched.
        history: The best energy so far, by step and by start.
    """

    lower_bound: float
    scenario: Scenario
    key: PRNGKeyArray
    simulation: Simulation
    searched: tuple[str, ...]
    history: Float[np.ndarray, "steps starts"]

    def __str__(self) -> str:
        text = (
            f"Error energy {self.lower_bound:.5g}, a lower bound on the worst case, from {self.history.shape[1]} "
            f"starts over {', '.join(self.searched)}."
        )
        if code := int(code_of(self.simulation.result)):
            text += f" The run fails at t = {float(self.simulation.t_fail):.5g} ({RESULT_NAMES[code]})."
        return text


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


def worst_case(
    filter: Estimator,
    scenario: Scenario,
    *,
    key: PRNGKeyArray,
    n_starts: int = 32,
    steps: int = 40,
    vary_delta: bool = True,
    progress: bool | None = None,
    **options: Unpack[SolverOptions],
) -> WorstCase:
    """Find what hurts `filter` most, among all that `scenario` allows.

    The search moves every field with a bounded distribution, also inside `Held`, and every `EnergyBudget`.
    The others, such as `Normal`, `WhiteNoise` and `Sinusoid`, keep one random draw for each start.

    Args:
        filter: Any filter or smoother.
        scenario: Its distributions give the admissible sets.
        key: A JAX random key.
        n_starts: The number of random starts.
        steps: The steps of ascent from each.
        vary_delta: Whether a Δ that the scenario draws as a constant may change, up to 100 times in the run.
        progress: Whether to show a progress bar. By default it shows on a terminal.
        **options: See `SolverOptions`.
    """
    check_pairing({"filter": filter}, scenario)
    n_starts, steps, integrator = (
        as_count(n_starts, "n_starts"),
        as_count(steps, "steps"),
        make_integrator(options),
    )
    attacked, history = Attacked(scenario, as_key(key), vary_delta), []
    filter, P0 = with_array_leaves((filter, scenario.P0))
    with progress_bar(progress, total=steps + 1, desc="Attacking", unit="step") as bar:

        def note(energies: np.ndarray) -> None:
            history.append(energies)
            bar.set_postfix_str(f"worst {energies.max():.4g}", refresh=False)
            bar.update()

        index, coordinates = ascend(attacked, filter, P0, attacked.starts(n_starts), steps, integrator, note)
    best = int(np.argmax(history[-1]))
    found = attacked.adversary.scenario_at(jax.tree.map(lambda a: jnp.asarray(a[best]), coordinates))
    key = jax.random.fold_in(attacked.key, index[best])
    replay = simulate(filter, found, key=key, throw=False, **options)
    return WorstCase(
        float(replay.error_energy), found, key, replay, tuple(attacked.adversary.levers), np.stack(history)
    )
