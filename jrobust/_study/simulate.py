"""`simulate`: check that a filter suits a scenario, and run one draw."""

import functools
from typing import Any, Unpack

import equinox as eqx
from jaxtyping import Array, PRNGKeyArray

from .._engine.checks import n_needed
from .._engine.culprit import raise_if_failed, without_stops
from .._engine.escalation import run_as_needed
from .._engine.filter import (
    AbstractSmoother,
    Estimator,
    check_estimator,
)
from .._engine.integrator import Integrator, SolverOptions, make_integrator
from .._engine.precision.check import warn_of_rounding
from .._model.arguments import with_array_leaves
from .._model.space import space_arguments
from .._results import RESULTS, is_traced
from .grid import Grid
from .one_draw import Simulation, simulate_draw
from .randomness import as_key
from .scenario import Scenario


def simulate(
    filter: Estimator,
    scenario: Scenario,
    *,
    key: PRNGKeyArray,
    throw: bool = True,
    **options: Unpack[SolverOptions],
) -> Simulation:
    """Integrate the plant, the estimate and the Riccati equation together, for one draw of `scenario`.

    Draw `i` of a study with the key `k` is the one that `jax.random.fold_in(k, i)` gives here. With
    `throw=False` a failure is reported in `.result` and `.t_fail`. For `options` see `SolverOptions`.
    """
    check_pairing({"filter": filter}, scenario)
    simulation = _run(filter, scenario, as_key(key), options)
    check_precision(filter, scenario, without_stops(simulation), options)
    if not throw:
        return without_stops(simulation)
    is_puzzling = not is_traced(simulation) and simulation.result == RESULTS.not_finite
    true_plant = scenario.draw(as_key(key)).plant if is_puzzling else None
    return raise_if_failed(without_stops(simulation), simulation.estimate, filter, true_plant)


def simulate_checked(filter: Estimator, scenario: Scenario, key: Array, options: Any) -> Simulation:
    return without_stops(_run(filter, scenario, key, options))


def _run(filter: Estimator, scenario: Scenario, key: Array, options: Any) -> Simulation:
    filter, scenario = with_array_leaves((filter, scenario))
    attempt = functools.partial(_simulate, filter, scenario, key, scenario.grid())
    return run_as_needed(attempt, make_integrator(options), filter, scenario, key)


def check_precision(
    filter: Estimator, scenario: Scenario, simulation: Simulation, options: Any, stacklevel: int = 3
) -> None:
    filter, P0 = with_array_leaves((filter, scenario.P0))
    rtol = make_integrator(options).rtol
    warn_of_rounding(filter, simulation.estimate, P0, simulation.y, simulation.u, rtol, stacklevel)


def check_pairing(filters: dict[str, Any], scenario: Any) -> None:
    if not isinstance(scenario, Scenario):
        hint = " Pass its `.scenario`." if hasattr(scenario, "scenario") else ""
        raise TypeError(f"`scenario` must be a `Scenario`, but it is a {type(scenario).__name__}.{hint}")
    true = scenario.plant
    for name, filter in filters.items():
        check_estimator(filter, name)
        model = filter.plant
        if (model.n_inputs, model.n_outputs) != (
            true.n_inputs,
            true.n_outputs,
        ) or model.n_states < true.n_states:
            sizes = lambda plant: (
                f"{plant.n_states} states, {plant.n_inputs} inputs and {plant.n_outputs} outputs"
            )
            raise ValueError(
                f"The plant of `{name}` has {sizes(model)}, but the scenario's has {sizes(true)}."
            )
        if model.dt != true.dt:
            raise ValueError(
                f"The plant of `{name}` has dt = {model.dt}, but the scenario's has dt = {true.dt}. Give them the "
                "same, or `simulate` the plant and pass its `Samples` to `estimate`."
            )
        if space_arguments(model.space) != space_arguments(true.space):
            raise ValueError(
                f"The plant of `{name}` must have its quaternions where the scenario's has them."
            )
        if (
            isinstance(filter, AbstractSmoother)
            and scenario.sample_period
            and not scenario.grid().sampled[:-1].all()
        ):
            raise ValueError(
                f"`{name}` is a smoother, which is judged at the samples. Set `dt`, and the period of each held "
                "signal, to a multiple of `sample_period`."
            )
    given = scenario.n_estimated
    largest = max(true.n_states, *(filter.order for filter in filters.values()))
    unserved = any(filter.order > given != n_needed(filter) for filter in filters.values())
    if given > largest or unserved:
        hint = " `augment` supplies the rest only for parameters that all have `ranges`." if unserved else ""
        raise ValueError(f"`x0_hat` has {given} entries, but the filters have {largest} states.{hint}")


@eqx.filter_jit
def _simulate(
    filter: Estimator, scenario: Scenario, key: Array, grid: Grid, integrator: Integrator
) -> Simulation:
    return simulate_draw(filter, scenario, scenario.draw(key), grid, integrator)
