"""`estimate` and `smooth`: check the arguments, run, and report."""

import dataclasses
from typing import Any, Unpack

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from scipy.special import chdtri

from .._model.abstract_plant import State
from .._model.arguments import (
    Weight,
    as_array,
    as_weight,
    check_shape,
    weight_matrix,
    with_array_leaves,
)
from .._model.augment import n_without_prior, with_prior
from .._model.discrete_time import check_on_steps
from .._model.records import AbstractRecord, Samples
from .._results import RESULTS, is_traced
from .culprit import raise_if_failed, without_stops
from .escalation import run_as_needed
from .filter import AbstractFilter, AbstractSmoother, Estimator, check_estimator, follows_plant
from .integrator import Integrator, SolverOptions, make_integrator
from .precision.check import warn_of_rounding
from .recorded import after_preparing, intervals, run_intervals, state_before
from .riccati import AbstractRiccatiFilter
from .smoothing import smooth_estimate
from .solution import Estimate, FilterState
from .state import Belief
from .symmetric import unpack

_OF_ANOTHER_KIND = "`state` comes from another kind of filter or plant. Start anew from its `x` and `P`."
# A difference of this share is more than rounding.
_EDITED = 1e-4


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


def as_gate(gate: float | None, n_outputs: int) -> Float[Array, " m+1"] | None:
    if gate is None:
        return None
    if is_traced(gate) or not 0.5 <= gate < 1:
        raise ValueError(
            f"`gate` must be a plain probability from 0.5 to below 1, such as 0.999, not {gate}."
        )
    return as_array([0, *chdtri(np.arange(1, n_outputs + 1), 1 - gate)], "gate")


def as_start(estimator: Estimator, x0: Any, P0: Any) -> tuple[State, Weight]:
    if x0 is None or P0 is None:
        raise TypeError("Give both `x0` and `P0`, or the `state` of an earlier run.")
    plant = estimator.plant
    n, n_own = estimator.order, n_needed(estimator)
    x0 = as_array(x0, "x0")
    check_shape(x0.shape, "x0", (n_own if x0.shape[:1] == (n_own,) else n,))
    if plant.bounds is not None and follows_plant(estimator):
        plant.bounds.check(x0, "x0", plant.state_names)
    if plant.space is not None:
        plant.space.check(x0, "x0")
    k = estimator.n_errors
    k_own = k - (n - n_own)
    P0_shape = as_array(P0, "P0").shape
    if k < n and P0_shape[:1] == (n,):
        raise ValueError(f"`P0` has {n} rows, but needs {k}: one for each of {', '.join(plant.error_names)}.")
    return with_prior(plant, x0, as_weight(P0, "P0", k_own if P0_shape[:1] == (k_own,) else k))


def n_needed(estimator: Estimator) -> int:
    """How many states need a first guess. Those that `augment` made from ranges have their own."""
    return (
        n_without_prior(estimator.plant) if estimator.order == estimator.plant.n_states else estimator.order
    )


def check_record(estimator: Estimator, record: Any) -> None:
    check_estimator(estimator)
    if not isinstance(record, AbstractRecord):
        raise TypeError("`record` must be `Samples(ts, ys)` or `Signal(ts, ys)`. A log has `.samples()`.")
    record.check_against(estimator.plant)
    if not is_traced(record.ts) and not np.diff(record.ts).all():
        estimator.check_can_repeat()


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
        _check_continuation(estimator, record, state, x0, P0)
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


def _check_continuation(filter: Any, record: AbstractRecord, state: Any, x0: Any, P0: Any) -> None:
    if x0 is not None or P0 is not None or not isinstance(state, FilterState):
        raise TypeError("`state` must be the `.state` of an earlier estimate, and replaces `x0` and `P0`.")
    check_state(filter, state)
    if is_traced(state, record):
        return
    end, start = np.asarray(state.t), np.asarray(record.ts)[0]
    # Unlike a repeat inside a record, this one is most likely the same row twice.
    is_repeat = start == end and np.array_equal(state.y, np.asarray(record.ys)[0], equal_nan=True)
    if start < end or (is_repeat and isinstance(record, Samples) and not np.isnan(state.y).all()):
        raise ValueError(f"`record` must start after the `state`'s time {end}, but starts at {start}.")
    if filter.plant.dt is not None and state.origin is not None:
        check_on_steps(record.ts, float(state.origin), filter.plant.dt)


def check_state(filter: AbstractFilter, state: FilterState) -> None:
    n, k, plant = filter.order, filter.n_errors, filter.plant
    for name, shape in (("x", (n,)), ("P", (k, k)), ("y", (plant.n_outputs,)), ("u", (plant.n_inputs,))):
        check_shape(np.shape(getattr(state, name)), f"state.{name}", shape)
    if (state.origin is None) != (plant.dt is None) or (state.own is None) != (filter.member_field is None):
        raise ValueError(_OF_ANOTHER_KIND)
    if state.own is None:
        return
    if jax.tree.structure(state.own) != jax.tree.structure(
        eqx.filter_eval_shape(filter.state_from, state.x, state.P)
    ):
        raise ValueError(_OF_ANOTHER_KIND)
    if not is_traced(filter, state) and not is_traced(summed := _estimate_in(filter, state.own)):
        spread = np.sqrt(np.abs(np.diag(state.P))).min()
        if np.any(np.abs(summed - np.asarray(state.x)) > _EDITED * (spread + np.abs(summed))):
            raise ValueError(
                "A bank's `state.x` only sums up its members, so it cannot be changed. Start anew from it."
            )


@eqx.filter_jit
def _estimate_in(filter: AbstractFilter, own: Any) -> State:
    return filter.estimate_in(own)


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
