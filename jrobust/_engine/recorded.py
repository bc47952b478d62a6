"""Run a filter over recorded measurements."""

import dataclasses
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from .._model.abstract_plant import Input, Output, Square, State, Time
from .._model.arguments import is_weight
from .._model.discrete_time import is_on_steps
from .._model.records import AbstractRecord, Hold, Samples
from .._results import RESULTS, code_of, first_of
from .driver import AbstractIntervals, run
from .filter import AbstractFilter, Measurement
from .filtering import AbstractInterval, Filtering, Forcing, SampleUse
from .integrator import Integrator
from .solution import Estimate, FilterState
from .state import Belief, Joint, Progress, start
from .symmetric import pivots


class RecordedInterval(AbstractInterval):
    """From one row of a record to the next. `spacing` is None for a `Signal`."""

    t0: Time
    t1: Time
    u0: Input
    u1: Input
    y0: Output
    y1: Output
    spacing: Time | None
    R: Float[Array, "m ..."] | None = None
    is_last: Bool[Array, ""] | None = None
    hold: Hold = eqx.field(static=True, default="forward")

    @property
    def is_last_at_its_time(self) -> Bool[Array, ""]:
        return jnp.array(True) if self.is_last is None else self.is_last

    def during(self, filter: AbstractFilter, elapsed: Time, y: Joint) -> Forcing:
        measurement = None
        if self.spacing is None:
            present = ~jnp.isnan(self.y0) & ~jnp.isnan(self.y1)
            y0, y1 = jnp.where(present, self.y0, 0), jnp.where(present, self.y1, 0)
            slope = filter.plant.residual(y1, y0) / jnp.where(self.t1 > self.t0, self.t1 - self.t0, 1)
            measurement = Measurement(y0 + elapsed * slope, present)
        return Forcing(self.input_at(elapsed), measurement, jnp.zeros(0), jnp.zeros(0))

    def input_at(self, elapsed: Time) -> Input:
        if self.hold == "linear":
            return self.u0 + (self.u1 - self.u0) * (
                elapsed / jnp.where(self.t1 > self.t0, self.t1 - self.t0, 1)
            )
        return self.u0 if self.hold == "forward" else self.u1

    def at_end(self, y: Joint) -> tuple[Input, Measurement | None]:
        if self.spacing is None:
            return self.u1, None
        present = ~jnp.isnan(self.y1)
        return self.u1, Measurement(jnp.where(present, self.y1, 0), present, self.spacing, self.R)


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
    x, P = system.filter.moments_in(system.t1, progress.y.own, u, sample is not None)
    row = {"x": x, "P": P, "z": system.filter.output(system.t1, x)}
    if (weights := system.filter.member_weights(progress.y.own)) is not None:
        row["weights"] = weights
    if used is None or sample is None:
        return {name: jnp.where(healthy, value, jnp.nan) for name, value in row.items()}
    row["innovations"] = jnp.where(sample.present, used.innovation.value, jnp.nan)
    row["innovation_covariances"] = used.innovation.covariance
    return {name: jnp.where(healthy, v, jnp.nan) for name, v in row.items()} | {
        "rejected": healthy & used.rejected
    }


def initial_state(
    filter: AbstractFilter, t: Time, x0: State, P0: Square, spacing: Time, u: Input
) -> FilterState:
    """Of a filter that has been prepared."""
    x0, P0 = filter.plant.projected(x0), filter.initial_P(P0)
    valid = jnp.isfinite(x0).all() & is_weight(P0)
    own = filter.state_from(x0, P0)
    return FilterState(
        t=t,
        x=x0,
        P=P0,
        result=RESULTS.where(valid, RESULTS.successful, RESULTS.invalid_input),
        t_fail=jnp.full_like(t, jnp.nan),
        u=u,
        y=jnp.full(filter.plant.n_outputs, jnp.nan, t.dtype),
        spacing=spacing,
        step=jnp.full_like(t, jnp.inf),
        own=None if isinstance(own, Belief) else own,
        weights=filter.member_weights(own),
        origin=None if filter.plant.dt is None else t,
    )


def state_before(record: AbstractRecord, filter: AbstractFilter, x0: State, P0: Square) -> FilterState:
    """The first sample has no interval before it, and takes its spacing from the one after."""
    first = record.ts[0]
    following = jnp.where(record.ts > first, record.ts, jnp.inf).min()
    spacing = jnp.where(following < jnp.inf, following - first, 1)
    return initial_state(filter, first, x0, P0, spacing, jnp.zeros(filter.plant.n_inputs))


def own_state(filter: AbstractFilter, state: FilterState) -> Any:
    return filter.state_from(state.x, state.P) if state.own is None else state.own


def intervals(record: AbstractRecord, state: FilterState, *, is_open: bool = False) -> RecordedInterval:
    """Row k leads up to `ts[k]`. In a fresh run, the first has no length.

    The channels that are missing from an open record's last row may yet come, at the same time.
    """
    before = lambda first, rows: jnp.concatenate([first[None], rows[:-1]])
    ts, ys = record.ts, record.ys
    us = jnp.zeros((len(ts), 0)) if record.us is None else record.us
    t0 = before(state.t, ts)
    spacing = R = is_last = None
    if isinstance(record, Samples):
        R = record.R
        spacing = jnp.where(ts > t0, ts - t0, state.spacing)
        if record._may_repeat and len(ts) > 1:
            spacing = _shared_spacings(ts - t0, state.spacing)
        if record._may_repeat or is_open:
            is_last = jnp.append(ts[1:] > ts[:-1], ~(is_open & jnp.isnan(ys[-1]).any()))
    return RecordedInterval(
        t0, ts, before(state.u, us), us, before(state.y, ys), ys, spacing, R, is_last, record.hold
    )


def _shared_spacings(spans: Float[Array, " T"], earlier: Time) -> Float[Array, " T"]:
    """Rows that share a time share the spacing before the first of them."""

    def latest(spacing: Time, span: Time) -> tuple[Time, Time]:
        spacing = jnp.where(span > 0, span, spacing)
        return spacing, spacing

    return lax.scan(latest, earlier, spans)[1]


def _is_valid(rows: RecordedInterval, dt: float | None, origin: Time | None) -> Bool[Array, ""]:
    """For times and variances that were traced when the record was made."""
    spans = rows.t1 - rows.t0
    valid = jnp.all((spans >= 0) & (spans < jnp.inf))
    if rows.spacing is None:
        valid &= jnp.all(spans[1:] > 0)
    if rows.R is not None:
        valid &= jnp.all((rows.R if rows.R.ndim == 2 else jax.vmap(pivots)(rows.R)) > 0)
    return valid if dt is None or origin is None else valid & is_on_steps(rows.t1 - origin, dt).all()


def run_intervals(
    filter: AbstractFilter,
    rows: RecordedInterval,
    state: FilterState,
    gate: Array | None,
    integrator: Integrator,
) -> Estimate:
    """Run a filter that has been prepared."""
    valid = filter.is_valid() & _is_valid(rows, filter.plant.dt, state.origin)
    own = own_state(filter, state)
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
        spacing=state.spacing if rows.spacing is None else rows.spacing[-1],
        step=last.step,
        own=None if isinstance(own, Belief) else last.y.own,
        weights=reports["weights"][-1] if "weights" in reports else None,
        origin=state.origin,
    )
    if gate is None:
        reports.pop("rejected", None)
    return Estimate(
        ts=rows.t1, result=outcome.result, t_fail=t_fail, state=final, _stop=outcome.stop, **reports
    )


def after_preparing(state: FilterState, result: RESULTS) -> FilterState:
    return dataclasses.replace(state, result=first_of(state.result, result))
