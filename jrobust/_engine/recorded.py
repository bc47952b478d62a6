"""Run a filter over recorded measurements."""

import dataclasses
from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, Float

from .._model.abstract_plant import AbstractPlant, Input, Output, Square, State, Time
from .._model.arguments import is_weight
from .._model.records import AbstractRecord, Samples
from .._results import RESULTS, code_of, first_of
from .driver import AbstractIntervals, run
from .filter import AbstractFilter, Measurement
from .filtering import AbstractInterval, Filtering, Forcing, SampleUse
from .integrator import Integrator
from .solution import Estimate, FilterState
from .state import Belief, Joint, Progress, start


class RecordedInterval(AbstractInterval):
    """From one row of a record to the next. `spacing` is None for a `Signal`."""

    t0: Time
    t1: Time
    u0: Input
    u1: Input
    y0: Output
    y1: Output
    spacing: Time | None

    def during(self, filter: AbstractFilter, elapsed: Time, y: Joint) -> Forcing:
        measurement = None
        if self.spacing is None:
            present = ~jnp.isnan(self.y0) & ~jnp.isnan(self.y1)
            y0, y1 = jnp.where(present, self.y0, 0), jnp.where(present, self.y1, 0)
            slope = filter.plant.residual(y1, y0) / jnp.where(self.t1 > self.t0, self.t1 - self.t0, 1)
            measurement = Measurement(y0 + elapsed * slope, present)
        return Forcing(self.input_at(elapsed), measurement, jnp.zeros(0), jnp.zeros(0))

    def input_at(self, elapsed: Time) -> Input:
        return self.u0

    def at_end(self, y: Joint) -> tuple[Input, Measurement | None]:
        if self.spacing is None:
            return self.u1, None
        present = ~jnp.isnan(self.y1)
        return self.u1, Measurement(jnp.where(present, self.y1, 0), present, self.spacing)


class _FilteredRecord(AbstractIntervals):
    rows: RecordedInterval
    filter: AbstractFilter
    gate: Float[Array, " m+1"] | None

    def system(self, row: RecordedInterval) -> Filtering:
        return Filtering(row, self.filter, self.gate)

    def report(self, system: Filtering, progress: Progress, jumped: SampleUse | None) -> Any:
        return report_estimate(system, progress, jumped)


def report_estimate(system: Filtering, progress: Progress, used: SampleUse | None) -> dict[str, Array]:
    """One row of an `Estimate`."""
    healthy = progress.is_healthy
    u, sample = system.interval.at_end(progress.y)
    x, P = system.filter.moments(system.t1, progress.y.own, u, sample is not None)
    row = {"x": x, "P": P, "z": system.filter.output(system.t1, x)}
    if used is None or sample is None:
        return {name: jnp.where(healthy, value, jnp.nan) for name, value in row.items()}
    row["innovations"] = jnp.where(sample.present, used.innovation.value, jnp.nan)
    row["innovation_covariances"] = used.innovation.covariance
    return {name: jnp.where(healthy, v, jnp.nan) for name, v in row.items()} | {
        "rejected": healthy & used.rejected
    }


def initial_state(
    plant: AbstractPlant, t: Time, x0: State, P0: Square, spacing: Time, u: Input
) -> FilterState:
    valid = jnp.isfinite(x0).all() & is_weight(P0)
    return FilterState(
        *(
            t,
            x0,
            P0,
            RESULTS.where(valid, RESULTS.successful, RESULTS.invalid_input),
            jnp.full_like(t, jnp.nan),
        ),
        u=u,
        y=jnp.full(plant.n_outputs, jnp.nan, t.dtype),
        spacing=spacing,
        step=jnp.full_like(t, jnp.inf),
    )


def state_before(record: AbstractRecord, plant: AbstractPlant, x0: State, P0: Square) -> FilterState:
    """The first sample has no interval before it, and takes its spacing from the one after."""
    spacing = record.ts[1] - record.ts[0] if len(record.ts) > 1 else jnp.ones(())
    return initial_state(plant, record.ts[0], x0, P0, spacing, jnp.zeros(plant.n_inputs))


def intervals(record: AbstractRecord, state: FilterState) -> RecordedInterval:
    """Row k leads up to `ts[k]`. In a fresh run, the first has no length."""
    before = lambda first, rows: jnp.concatenate([first[None], rows[:-1]])
    us = jnp.zeros((len(record.ts), 0)) if record.us is None else record.us
    t0, spacing = before(state.t, record.ts), None
    if isinstance(record, Samples):
        spacing = jnp.where(record.ts > t0, record.ts - t0, state.spacing)
    return RecordedInterval(
        t0, record.ts, before(state.u, us), us, before(state.y, record.ys), record.ys, spacing
    )


def run_intervals(
    filter: AbstractFilter,
    rows: RecordedInterval,
    state: FilterState,
    gate: Array | None,
    integrator: Integrator,
) -> Estimate:
    """Run a filter that has been prepared."""
    spans = rows.t1 - rows.t0
    valid = filter.is_valid() & (spans[0] >= 0) & jnp.all(spans[1:] > 0) & jnp.isfinite(spans).all()
    own = filter.state_from(state.x, state.P) if state.own is None else state.own
    first = start(own)._replace(step=state.step, code=code_of(state.result))
    outcome = run(
        _FilteredRecord(rows, filter, gate), first.failing(~valid, RESULTS.invalid_input), integrator
    )
    last = outcome.progress
    reports = dict(outcome.reports)
    t_fail = jnp.where(jnp.isnan(state.t_fail), outcome.t_fail, state.t_fail)
    final = FilterState(
        *(rows.t1[-1], reports["x"][-1], reports["P"][-1], outcome.result, t_fail),
        u=rows.u1[-1],
        y=rows.y1[-1],
        spacing=state.spacing,
        step=last.step,
        own=None if isinstance(own, Belief) else last.y.own,
    )
    if gate is None:
        reports.pop("rejected", None)
    return Estimate(
        ts=rows.t1, result=outcome.result, t_fail=t_fail, state=final, _stop=outcome.stop, **reports
    )


def after_preparing(state: FilterState, result: RESULTS) -> FilterState:
    return dataclasses.replace(state, result=first_of(state.result, result))
