"""Search for the draw that hurts a filter most, by projected gradient ascent from many starts."""

import dataclasses
from typing import Unpack

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, PRNGKeyArray

from .._engine.filter import Estimator
from .._engine.integrator import SolverOptions, make_integrator
from .._model.arguments import as_count, with_array_leaves
from .._results import RESULT_NAMES, code_of
from .._study.one_draw import Simulation
from .._study.progress import progress_bar
from .._study.randomness import as_key
from .._study.scenario import Scenario
from .._study.simulate import check_pairing, simulate
from .ascent import Attacked, ascend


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
