"""One draw of a scenario through one filter or smoother, inside a compiled program."""

import dataclasses
import math
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._engine.culprit import without_stops
from .._engine.driver import Outcome, run
from .._engine.filter import AbstractFilter, AbstractSmoother, Estimator
from .._engine.integrator import Integrator
from .._engine.solution import Estimate
from .._engine.state import start
from .._engine.trees import where
from .._model.abstract_plant import Square, State, Time
from .._model.arguments import is_weight, weight_matrix
from .._model.augment import with_prior
from .._model.records import Samples, Signal
from .._results import RESULTS
from .free_steps import coarsened, free_method
from .grid import Grid
from .scenario import Draw, Scenario
from .simulated import Integrands, SimulatedIntervals


class Simulation(eqx.Module):
    """One draw in full, with a row for each multiple of `dt` and each sample. Rows from a failure on are NaN.

    Attributes:
        x: The true state, `(T, n)`.
        y: The measurement. When it is sampled, rows without a sample are NaN.
        estimate: The filter's `Estimate`.
        error: `z − ẑ`.
        error_energy: `∫|z − ẑ|² dt`, integrated with the states. It is infinite if the run failed.
        u: The input from each time on, and likewise `w`, `v` and `delta`.
        params: The true plant's parameters. One that varies in time has a row for each time.
    """

    ts: Float[Array, " T"]
    x: Float[Array, "T n"]
    y: Float[Array, "T m"]
    estimate: Estimate
    error: Float[Array, "T z"]
    error_energy: Float[Array, ""]
    u: Float[Array, "T inputs"]
    w: Float[Array, "T w"]
    v: Float[Array, "T m"]
    delta: Float[Array, "T p q"]
    params: Any

    @property
    def result(self) -> RESULTS:
        return self.estimate.result

    @property
    def t_fail(self) -> Time:
        return self.estimate.t_fail


class Score(NamedTuple):
    error_energy: Float[Array, ""]
    result: RESULTS
    t_fail: Time


def initial_estimate(estimator: Estimator, scenario: Scenario, draw: Draw) -> tuple[State, Square]:
    n, k = estimator.order, estimator.n_errors
    P0 = weight_matrix(scenario.P0, scenario.n_estimated - (n - k))
    return with_prior(estimator.plant, draw.x0_hat[:n], P0[:k, :k])


def run_draw(
    filter: AbstractFilter,
    scenario: Scenario,
    draw: Draw,
    grid: Grid,
    integrator: Integrator,
    *,
    save: bool,
    integrands: Integrands | None = None,
    n_integrands: int = 0,
) -> Outcome:
    prepared, result = filter.prepare(jnp.zeros(()), jnp.asarray(grid.t1[-1]))
    x0_hat, P0 = initial_estimate(filter, scenario, draw)
    first = start(prepared.state_from(x0_hat, prepared.initial_P(P0)), draw.x0, 1 + n_integrands)
    first = first.failing(~(filter.is_valid() & is_weight(scenario.P0)), RESULTS.invalid_input)
    intervals = SimulatedIntervals(prepared, draw, grid, scenario.sample_period, save, integrands)
    is_held = integrator.solver is not None or (integrator.max_step or math.inf) <= scenario.dt
    if not is_held and (method := free_method(prepared, intervals, first.y)) is not None:
        grid, integrator = coarsened(grid, integrator, method)
        intervals = SimulatedIntervals(prepared, draw, grid, scenario.sample_period, save, integrands)
    return run(intervals, first.failing(jnp.array(True), result), integrator)


def score_draw(
    filter: Estimator, scenario: Scenario, draw: Draw, grid: Grid, integrator: Integrator
) -> Score:
    """As `simulate_draw`, but a filter keeps no trajectory."""
    if isinstance(filter, AbstractSmoother):
        simulation = simulate_draw(filter, scenario, draw, grid, integrator)
        return Score(simulation.error_energy, simulation.result, simulation.t_fail)
    return _score(run_draw(filter, scenario, draw, grid, integrator, save=False))


def _score(outcome: Outcome) -> Score:
    progress = outcome.progress
    return Score(
        jnp.where(progress.is_healthy, progress.y.integrals[0], jnp.inf), outcome.result, outcome.t_fail
    )


def simulate_draw(
    filter: Estimator, scenario: Scenario, draw: Draw, grid: Grid, integrator: Integrator
) -> Simulation:
    if isinstance(filter, AbstractSmoother):
        return _saved_rows(*_smooth_draw(filter, scenario, draw, grid, integrator), draw, grid)
    return as_simulation(run_draw(filter, scenario, draw, grid, integrator, save=True), draw, grid)


def as_simulation(outcome: Outcome, draw: Draw, grid: Grid) -> Simulation:
    truth, rows = outcome.reports
    rows = {name: column for name, column in rows.items() if name != "rejected"}
    estimate = Estimate(ts=jnp.asarray(grid.t1), result=outcome.result, t_fail=outcome.t_fail, **rows)
    simulation = _saved_rows(truth, estimate, _score(outcome).error_energy, draw, grid)
    return dataclasses.replace(
        simulation, estimate=dataclasses.replace(simulation.estimate, _stop=outcome.stop)
    )


def _saved_rows(
    truth: dict[str, Array], estimate: Estimate, energy: Array, draw: Draw, grid: Grid
) -> Simulation:
    fields = {name: truth[name] for name in ("x", "y", "error", "u", "w", "v", "delta")}
    estimate, fields = jax.tree.map(lambda a: a[grid.saved] if a.ndim else a, (estimate, fields))
    params = draw.params_at({name: truth[name][grid.saved] for name in draw.varying})
    return Simulation(estimate.ts, estimate=estimate, error_energy=energy, params=params, **fields)


def _smooth_draw(
    smoother: AbstractSmoother, scenario: Scenario, draw: Draw, grid: Grid, integrator: Integrator
) -> tuple[dict[str, Array], Estimate, Array]:
    """Simulate the plant alone, then smooth its record. The energy is by the trapezoidal rule."""
    intervals = SimulatedIntervals(None, draw, grid, scenario.sample_period, save=True)
    outcome = run(intervals, start(None, draw.x0), integrator)
    truth = outcome.reports[0]
    ts = jnp.asarray(grid.t1)
    us = jnp.concatenate([truth["u_inside"][1:], truth["u"][-1:]])
    if scenario.sample_period is None:
        # Where held noise makes y jump, the mean of both sides keeps it centred in time.
        ys = ((truth["y"] + truth["y_before"]) / 2).at[0].set(truth["y"][0])
        record = Signal(ts, ys, us)
    else:
        record = Samples(ts, truth["y"], us)
    estimate = smoother.smooth(record, *initial_estimate(smoother, scenario, draw), integrator)
    estimate = dataclasses.replace(without_stops(estimate), state=None)
    if estimate.forward is not None:
        estimate = dataclasses.replace(estimate, forward=dataclasses.replace(estimate.forward, state=None))
    own, plant = (estimate.result, estimate.t_fail), draw.plant
    result, t_fail = where(outcome.progress.is_healthy, own, (outcome.result, outcome.t_fail))
    succeeded = result == RESULTS.successful
    error = jax.vmap(lambda t, x, x_hat: plant.L_at(t) @ plant.state_error(x, x_hat))(
        ts, truth["x"], estimate.x
    )
    energy = jnp.trapezoid(jnp.sum(jnp.where(succeeded, error, 0) ** 2, axis=1), ts)
    estimate = dataclasses.replace(estimate, result=result, t_fail=t_fail)
    return truth | {"error": error}, estimate, jnp.where(succeeded, energy, jnp.inf)
