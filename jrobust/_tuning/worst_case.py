"""Search for the draw that hurts a filter most, by projected gradient ascent from many starts."""

import dataclasses
import warnings
from collections.abc import Sequence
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
from .._study.randomness import as_key
from .._study.scenario import Scenario
from .._study.simulate import check_pairing, simulate
from .adversary import Adversary, Coordinates
from .ascent import Population, search
from .attacks import Attacks, OneFilter, Target, joined, rows
from .moves import Moves
from .stages import stages


@dataclasses.dataclass(frozen=True)
class WorstCase:
    """The worst run found. Its energy is a lower bound on the true worst case, never an upper one.

    Attributes:
        lower_bound: Its error energy, which is infinite if the search made the run fail.
        scenario: That run, with all that was searched fixed. `simulate(filter, scenario, key=key)` replays it.
        key: Picks the fields that are unbounded, and so were drawn and not searched.
        simulation: The replay.
        searched: The names of the fields that were searched.
        history: The best energy so far, by step and by place among the starts.
    """

    lower_bound: float
    scenario: Scenario
    key: PRNGKeyArray
    simulation: Simulation
    searched: tuple[str, ...]
    history: Float[np.ndarray, "steps starts"]
    _coordinates: Coordinates | None = dataclasses.field(default=None, repr=False)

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
    n_starts: int = 96,
    steps: int = 40,
    vary_delta: bool = True,
    starts: WorstCase | Sequence[WorstCase] = (),
    progress: bool | None = None,
    **options: Unpack[SolverOptions],
) -> WorstCase:
    """Find what hurts `filter` most, among all that `scenario` allows.

    The search moves every field with a bounded distribution, also inside `Held`, the plant's `ranges`, and every
    `EnergyBudget`. The others, such as `Normal`, `WhiteNoise` and `Sinusoid`, keep one random draw for each start.

    Args:
        filter: Any filter or smoother.
        scenario: Its distributions give the admissible sets.
        key: A JAX random key.
        n_starts: The attacks that climb side by side. Those that do not gain give way to new ones.
        steps: Their steps of ascent.
        vary_delta: Whether a Δ that the scenario draws as a constant may change, up to 100 times in the run.
        starts: Earlier results to climb from too, such as those for a similar filter or a larger uncertainty.
        progress: Whether to show a progress bar. By default it shows on a terminal.
        **options: See `SolverOptions`.
    """
    target = target_of(filter, scenario, key, vary_delta, options)
    n_starts = as_count(n_starts, "n_starts")
    steps = as_count(steps, "steps")
    with stages(progress, "Attacking", steps + 1) as bar:
        moves = Moves(target.adversary)
        population = Population(moves, n_starts, _as_seeds(starts, moves))
        found = search(population, target, steps, lambda energy: bar.step(f"worst {energy:.4g}"))
    return as_worst_case(filter, target, found.attack, found.history, options)


def target_of(
    filter: Estimator, scenario: Scenario, key: PRNGKeyArray, vary_delta: bool, options: SolverOptions
) -> Target:
    check_pairing({"filter": filter}, scenario)
    family = with_array_leaves(OneFilter(filter, scenario.P0))
    target = Target(Adversary(scenario, as_key(key), vary_delta), family, make_integrator(options))
    return target.suited_to(Moves(target.adversary).fresh(1, pulses=0)).unlimited()


def as_worst_case(
    filter: Estimator, target: Target, attack: Attacks, history: np.ndarray, options: SolverOptions
) -> WorstCase:
    """Replay the one attack."""
    adversary = target.adversary
    draw, coordinates = rows(attack, 0)
    with warnings.catch_warnings():
        # The scenario has been warned of once, and `margin` leaves the unit ball on purpose.
        warnings.filterwarnings("ignore", "`delta` reaches")
        scenario = adversary.scenario_at(jax.tree.map(jnp.asarray, coordinates))
    key = adversary.key_of(draw)
    replay = simulate(filter, scenario, key=key, throw=False, **options)
    searched = tuple(adversary.sets)
    return WorstCase(float(replay.error_energy), scenario, key, replay, searched, history, attack.coordinates)


def _as_seeds(starts: WorstCase | Sequence[WorstCase], moves: Moves) -> Attacks | None:
    """Each keeps its place relative to the sets, whatever their size, and is brought inside them."""
    starts = starts if isinstance(starts, Sequence) else [starts]
    shapes = lambda coordinates: jax.tree.map(np.shape, coordinates)
    for start in starts:
        if not isinstance(start, WorstCase):
            hint = " Pass its `.attack`." if hasattr(start, "attack") else ""
            raise TypeError(
                f"`starts` must be results of `worst_case`, but one is a {type(start).__name__}.{hint}"
            )
        if shapes(start._coordinates) != shapes(moves.centre):
            raise ValueError(
                f"One of `starts` searched other fields than this scenario's {list(moves.centre)}, or in other "
                "shapes. It must come from a scenario with the same length, periods and `vary_delta`."
            )
    if not starts:
        return None
    attacks = Attacks(
        np.zeros(len(starts), np.int32), joined(*(start._coordinates or {} for start in starts))
    )
    return moves.stepped(attacks, attacks.coordinates, np.zeros(len(starts)))
