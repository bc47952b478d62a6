"""`estimate` and `smooth`: run, and report."""

import dataclasses
from typing import Any, Unpack

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from .._model.abstract_plant import State
from .._model.arguments import (
    Weight,
    weight_matrix,
    with_array_leaves,
)
from .._model.augment import with_prior
from .._model.records import AbstractRecord, Samples
from .._results import RESULTS
from .checks import as_gate, as_start, check_continuation, check_record
from .culprit import raise_if_failed, without_stops
from .escalation import run_as_needed
from .filter import AbstractFilter, AbstractSmoother, Estimator
from .integrator import Integrator, SolverOptions, make_integrator
from .precision.check import warn_of_rounding
from .recorded import after_preparing, intervals, run_intervals, state_before
from .riccati import AbstractRiccatiFilter
from .smoothing import smooth_estimate
from .solution import Estimate, FilterState
from .state import Belief
from .symmetric import unpack


def estimate(
    filter: Estimator,
    record: AbstractRecord,
    *,
    x0: Any = None,
    P0: Any = None,
    state: FilterState | None = None,
    gate: float | None = None,
    throw: bool = True,
    **options: Unpack[SolverOptions],
) -> Estimate:
    """Run a filter over a `Signal` or `Samples`. It composes with `jit`, `vmap` and both modes of autodiff.

    Args:
        filter: Any filter. A smoother smooths.
        record: The measurements and known inputs.
        x0: The estimate at `ts[0]`, before the sample there is used.
        P0: Its weight: a scalar (times the identity), a vector (the diagonal) or a matrix.
        state: In place of `x0` and `P0`, the `.state` of an earlier run, which this one continues.
        gate: Reject a sample whose normalised innovation is beyond this quantile of the chi-square
            distribution, such as 0.999. The result's `rejected` says which were.
        throw: Whether a failure raises an `EstimationError`. Otherwise `result` and `t_fail` report it.
        **options: See `SolverOptions`.
    """
    return _checked_run(filter, record, x0, P0, state, gate, throw, options, smoothing=False)


def smooth(
    filter: Estimator,
    record: AbstractRecord,
    *,
    x0: Any = None,
    P0: Any = None,
    state: FilterState | None = None,
    gate: float | None = None,
    throw: bool = True,
    **options: Unpack[SolverOptions],
) -> Estimate:
    """As `estimate`, but each row uses the whole record. The filtered estimate is in `.forward`.

    A nonlinear filter is smoothed by the Rauch–Tung–Striebel method, linearised along its own estimate.
    """
    return _checked_run(filter, record, x0, P0, state, gate, throw, options, smoothing=True)


def _checked_run(
    estimator: Estimator,
    record: AbstractRecord,
    x0: Any,
    P0: Any,
    state: FilterState | None,
    gate: float | None,
    throw: bool,
    options: SolverOptions,
    smoothing: bool,
) -> Estimate:
    check_record(estimator, record)
    if gate is not None and not isinstance(record, Samples):
        raise ValueError("`gate` rejects samples, so it needs `Samples` and not a `Signal`.")
    if isinstance(estimator, AbstractSmoother):
        if gate is not None or state is not None:
            raise ValueError(f"A {type(estimator).__name__} takes neither `gate` nor `state`.")
    elif smoothing:
        estimator.check_can_smooth()
    if state is not None:
        check_continuation(estimator, record, state, x0, P0)
    first = as_start(estimator, x0, P0) if state is None else state
    limits, integrator = as_gate(gate, estimator.plant.n_outputs), make_integrator(options)
    estimator, record, first = with_array_leaves((estimator, record, first))
    attempt = lambda integrator: run_estimator(estimator, record, first, limits, integrator, smoothing)
    result = run_as_needed(attempt, integrator, estimator, record, first)
    found = without_stops(result)
    P0 = first.P if isinstance(first, FilterState) else first[1]
    R = record.R if isinstance(record, Samples) else None
    warn_of_rounding(estimator, found, P0, record.ys, record.us, integrator.rtol, stacklevel=3, R=R)
    return raise_if_failed(found, result, estimator) if throw else found


@eqx.filter_jit
def run_estimator(
    estimator: Estimator,
    record: AbstractRecord,
    first: FilterState | tuple[State, Weight],
    gate: Array | None,
    integrator: Integrator,
    smoothing: bool = False,
) -> Estimate:
    if not isinstance(first, FilterState):
        x0, P0 = with_prior(estimator.plant, *first)
        first = x0, weight_matrix(P0, estimator.n_errors)
    if isinstance(estimator, AbstractSmoother):
        assert not isinstance(first, FilterState)
        return estimator.smooth(record, *first, integrator)
    t0 = first.t if isinstance(first, FilterState) else record.ts[0]
    filter, prepared = estimator.prepare(t0, record.ts[-1])
    state = first if isinstance(first, FilterState) else state_before(record, filter, *first)
    state = after_preparing(state, RESULTS.where(estimator.is_valid(), prepared, RESULTS.invalid_input))
    forward = run_intervals(filter, intervals(record, state), state, gate, integrator)
    if not smoothing:
        return forward
    smoothed = _smoothed(filter, record, state, forward, integrator)
    x = smoothed.x if filter.plant.bounds is None else filter.plant.bounds.clip(smoothed.x)
    return dataclasses.replace(smoothed, x=x, z=jax.vmap(filter.output)(record.ts, x))


def _smoothed(
    filter: AbstractFilter,
    record: AbstractRecord,
    first: FilterState,
    forward: Estimate,
    integrator: Integrator,
) -> Estimate:
    if isinstance(filter, AbstractRiccatiFilter):
        return smooth_estimate(filter, record, first, forward, integrator)
    if forward.rejected is not None:
        record = eqx.tree_at(
            lambda record: record.ys, record, jnp.where(forward.rejected[:, None], jnp.nan, record.ys)
        )

    def smooth_member(member: AbstractRiccatiFilter, belief: Belief) -> Estimate:
        state = dataclasses.replace(first, x=belief.x, P=unpack(belief.P), own=None, weights=None)
        filtered = run_intervals(member, intervals(record, state), state, None, integrator)
        return smooth_estimate(member, record, state, filtered, integrator)

    return filter.smoothed_by_members(smooth_member, first.own, forward)
