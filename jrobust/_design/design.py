"""`design`: check the request, race the candidates, and judge them."""

import warnings
from collections.abc import Mapping, Sequence
from typing import Any, Unpack

import equinox as eqx
import jax
from jaxtyping import PRNGKeyArray

from .._engine.filter import Estimator
from .._engine.integrator import SolverOptions, make_integrator
from .._filters.extended_kalman import ExtendedKalmanFilter
from .._model.abstract_plant import AbstractPlant
from .._model.arguments import as_count, as_duration
from .._results import EstimationError
from .._study.randomness import as_key
from .._study.scenario import Scenario
from .._tuning.holdout import split
from .._tuning.recorded import Recording
from .._tuning.stages import stages
from .candidates import candidates
from .clock import Clock
from .effort import effort_for
from .entrant import Entrant, Task
from .judging import Judge
from .race import race
from .ranges import known_ranges
from .result import Design
from .verdict import cautions


def design(
    plant: AbstractPlant,
    scenario: Scenario | Recording | Sequence[Recording],
    *,
    Q: Any,
    R: Any,
    key: PRNGKeyArray,
    add: Mapping[str, Estimator] | None = None,
    drop: str | Sequence[str] = (),
    budget: float | None = None,
    steps: int | None = None,
    attack: bool = True,
    ranges: Mapping[str, Any] | None = None,
    validation: Recording | Sequence[Recording] | None = None,
    n_validation: int = 1024,
    limit: float | None = None,
    progress: bool | None = None,
    **options: Unpack[SolverOptions],
) -> Design:
    """Tune the filters that apply to a plant with equal effort, and rank them on evidence that no tuning saw.

    After Ctrl-C it judges what it has and returns. A second Ctrl-C raises as usual.

    Args:
        plant: The model, best with `ranges` or `uncertainty`.
        scenario: A `Scenario`, or measured data as a `Recording` or a list of them.
        Q: A rough weight on the disturbance, from which tuning starts.
        R: Likewise on the measurement noise.
        key: A JAX random key.
        add: Further candidates, by name. They are tuned like the others.
        drop: The names of candidates to leave out, such as `"bank"`.
        budget: The seconds that it may take. A program that is compiling, and the validation, are finished first.
        steps: Of tuning, for each candidate that is not dropped. By default 30 to 200, by the kind of problem.
        attack: Whether to tune and judge against the adversary, if anything in the scenario is bounded.
        ranges: Those of the parameters that candidates may estimate or allow for. By default the plant's, and the
            limits of each `Uniform` among the scenario's `params`.
        validation: One or more recordings to judge on. By default the last 30% of each given one is held back.
        n_validation: The fresh draws on which each candidate is judged.
        limit: The error energy for the margins. By default four times the winner's worst.
        progress: Whether to show a progress bar. By default it shows on a terminal.
        **options: See `SolverOptions`. Tuning uses `rtol=1e-4` and judging 1e-5, unless one is given.

    Returns:
        The result. `.best` is the winner's `Tuned`, `.ranking` the names with the best first, and `[name]` that
        candidate's `Tuned`. `.failures` has the reason for each that is not ranked, `.verdict` the outcome in a
        sentence, and `.code` the Python that rebuilds the winner. Print it for a table, or call `.report(path)`.

    Raises:
        EstimationError: If every candidate fails.
    """
    if not isinstance(plant, AbstractPlant):
        hint = " Pass its `.plant`." if hasattr(plant, "plant") else ""
        raise TypeError(f"`plant` must be a `Plant` or a `LinearPlant`, not a {type(plant).__name__}.{hint}")
    if jax.process_count() > 1:
        raise RuntimeError("`design` runs on one host. Call it in a job that has not joined a cluster.")
    clock = Clock(None if budget is None else as_duration(budget, "budget"))
    limit = None if limit is None else as_duration(limit, "limit")
    n_validation = as_count(n_validation, "n_validation")
    key = as_key(key)
    make_integrator(options)
    data = split(
        ExtendedKalmanFilter(plant, Q, R), _for_own_states(scenario, plant), validation, attack=False
    )
    chosen = candidates(plant, data.seen, (Q, R), known_ranges(plant, data.seen, ranges), add, drop)
    effort = effort_for(data.seen, attack)
    if steps is not None:
        effort = effort._replace(steps=as_count(steps, "steps"))

    with clock.taking_first_interrupt(), stages(progress, "Starting", effort.steps) as bar:
        tuning_key, attack_key, simulation_key = jax.random.split(key, 3)
        task = Task(plant, data, tuning_key, attack_key, simulation_key, effort, options, clock, bar)
        entrants = [Entrant(candidate, task) for candidate in chosen]
        race(entrants, task)
        judge = Judge(entrants, task, limit)
        judge.judge(n_validation)
        bar.begin("Designed")
    if not judge.remaining:
        reasons = "".join(f"\n  {entrant.name}: {entrant.failure}" for entrant in entrants)
        raise EstimationError(f"Every candidate failed.{reasons}")
    result = Design(judge, key)
    for message in cautions(result.evidence[0]):
        warnings.warn(message, stacklevel=2)
    return result


def _for_own_states(scenario: Any, plant: AbstractPlant) -> Any:
    """Without the first guesses of the extra states of other filters, which mean something else to a candidate."""
    if not isinstance(scenario, Scenario) or scenario.n_estimated <= plant.n_states:
        return scenario
    if not eqx.is_array(scenario.x0_hat):
        return scenario
    own = (slice(plant.n_errors),) * scenario.P0.ndim
    return scenario.replace(x0_hat=scenario.x0_hat[: plant.n_states], P0=scenario.P0[own])
