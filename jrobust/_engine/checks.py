"""Check what a run is given: its record, its gate, and its start or the state that it continues."""

from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Float
from scipy.special import chdtri

from .._model.abstract_plant import State
from .._model.arguments import (
    Weight,
    as_array,
    as_weight,
    check_shape,
)
from .._model.augment import n_without_prior, with_prior
from .._model.discrete_time import check_on_steps
from .._model.records import AbstractRecord, Samples
from .._results import is_traced
from .filter import AbstractFilter, Estimator, check_estimator, follows_plant
from .solution import FilterState

_OF_ANOTHER_KIND = "`state` comes from another kind of filter or plant. Start anew from its `x` and `P`."
# A difference of this share is more than rounding.
_EDITED = 1e-4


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


def check_continuation(filter: Any, record: AbstractRecord, state: Any, x0: Any, P0: Any) -> None:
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
