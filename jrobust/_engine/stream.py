"""Filtering one measurement at a time."""

import math
from typing import Any, NamedTuple, Unpack

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .._model.abstract_plant import Output
from .._model.arguments import (
    as_positive,
    as_shaped,
    check_shape,
    float_type,
    weight_matrix,
    with_array_leaves,
)
from .._model.records import Samples, Signal
from .._results import code_of, is_traced, raise_on_failure
from .estimate import as_gate, as_start
from .filter import AbstractFilter, Measurement, check_estimator
from .integrator import SolverOptions, make_integrator
from .recorded import after_preparing, initial_state, intervals, run_intervals
from .solution import FilterState


class StepInfo(NamedTuple):
    """One row of an `Estimate`, apart from the state."""

    z: Float[Array, " z"]
    innovation: Output | None
    innovation_covariance: Float[Array, "m m"] | None
    rejected: Bool[Array, ""] | None


class Stream:
    """A filter for a live loop. Stepping through a record gives what `estimate` gives.

    Args:
        filter: Any filter. It is compiled in, so make a new stream to change it.
        continuous: Whether the measurements are points of a `Signal`, and not `Samples`.
        gate: As for `estimate`.
        throw: Whether a failure raises. Otherwise the state's `result` reports it.
        **options: See `SolverOptions`.
    """

    def __init__(
        self,
        filter: AbstractFilter,
        *,
        continuous: bool = False,
        gate: float | None = None,
        throw: bool = True,
        **options: Unpack[SolverOptions],
    ) -> None:
        check_estimator(filter)
        if not isinstance(filter, AbstractFilter):
            raise TypeError(
                "A smoother needs the whole record, so it cannot stream. Use a filter, or `smooth`."
            )
        if continuous and gate is not None:
            raise ValueError("`gate` rejects samples, so it cannot go with `continuous=True`.")
        self._filter, self._prepared = with_array_leaves(filter).prepare(jnp.zeros(()), None)
        self._continuous, self._throw, self._dtype = continuous, throw, float_type()
        self._outputs, self._inputs = filter.plant.n_outputs, filter.plant.n_inputs
        limits, integrator = as_gate(gate, self._outputs), make_integrator(options)

        def step(state: FilterState, row: Array) -> tuple[FilterState, StepInfo]:
            t, y, u = jnp.split(row, [1, 1 + self._outputs])
            record = (Signal if continuous else Samples)(t, y[None], u[None])
            rows = run_intervals(
                self._filter.starting_at(state.t), intervals(record, state), state, limits, integrator
            )
            assert rows.state is not None
            info = StepInfo(rows.z, rows.innovations, rows.innovation_covariances, rows.rejected)
            return rows.state, jax.tree.map(lambda column: column[0], info)

        self._step = jax.jit(step)

    def init(self, t0: Any, x0: Any, P0: Any, *, u: Any = None, spacing: Any = None) -> FilterState:
        """The state at `t0`, before any sample there. The `.state` of an `Estimate` serves as well.

        Args:
            t0: The time.
            x0: The estimate.
            P0: Its weight.
            u: The input held until the first step, if that is later than `t0`. Zero by default.
            spacing: The time that a sample at `t0` stands for. Filters with noise that depends on it need it.
        """
        x0, P0 = as_start(self._filter, x0, P0)
        t0 = as_shaped(t0, "t0", ())
        u = as_shaped(np.zeros(self._inputs) if u is None else u, "u", (self._inputs,))
        interval = as_positive(1.0 if spacing is None else spacing, "spacing")
        state = initial_state(
            self._filter.plant, t0, x0, self._filter.initial_P(weight_matrix(P0, len(x0))), interval, u
        )
        if spacing is None and not self._continuous and not is_traced(state) and self._uses_spacing(state):
            raise ValueError(
                "This filter weighs a sample by the time it stands for. Pass `spacing=` to `init`."
            )
        state = after_preparing(state, self._prepared)
        return raise_on_failure(state, state.result, None, self._filter) if self._throw else state

    def step(self, state: FilterState, t: Any, y: Any, u: Any = None) -> tuple[FilterState, StepInfo]:
        """Advance to `t` and use `y`, in which NaN marks a missing channel. `u` is held from `t` on."""
        traced = isinstance(state.t, jax.core.Tracer) or is_traced(t, y, u)  # pyright: ignore
        library, given = jnp if traced else np, t
        t, y, u = (library.asarray(value, self._dtype) for value in (t, y, () if u is None else u))
        if (t.shape, y.shape, u.shape) != ((), (self._outputs,), (self._inputs,)):
            check_shape(t.shape, "t", ())
            check_shape(y.shape, "y", (self._outputs,))
            check_shape(u.shape, "u", (self._inputs,))
        if not traced:
            _check_step(state, given, t, y, u)
        # One argument is quicker to pass than three.
        state, info = self._step(state, library.concatenate([t[None], y, u]))
        if self._throw and (traced or np.asarray(code_of(state.result))):
            return raise_on_failure((state, info), state.result, state.t_fail, self._filter)
        return state, info

    def _uses_spacing(self, state: FilterState) -> bool:
        def covariance(spacing: Array) -> Any:
            sample = Measurement(jnp.ones(self._outputs), jnp.ones(self._outputs, bool), spacing)
            return self._filter.update(state.t, state.x, state.P, state.u, sample)

        outcomes = jax.tree.leaves(jax.jit(jax.vmap(covariance))(jnp.array([1.0, 2.0])))
        return not all(np.array_equal(*np.asarray(pair), equal_nan=True) for pair in outcomes)


def _check_step(state: FilterState, given: Any, t: Any, y: Any, u: Any) -> None:
    """In plain Python, which for a few numbers is quicker than NumPy."""
    before, now = float(np.asarray(state.t)), float(t)
    if not now > before and not (now == before and np.isnan(state.y).all()):
        raise ValueError(f"`t` must be later than the state's time {before}, but it is {now}.")
    if abs(now - float(given)) > 0.01 * (now - before) > 0:
        raise ValueError("`t` loses its spacing in float32. Count time from the start, or enable float64.")
    if not all(map(math.isfinite, u.tolist())):
        raise ValueError("`u` must be finite, but it holds NaN or infinity.")
    if any(map(math.isinf, y.tolist())):
        raise ValueError("`y` holds infinity. Mark a missing measurement with NaN.")
