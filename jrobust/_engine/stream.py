"""Filtering one measurement at a time."""

import dataclasses
import functools
import math
from typing import Any, NamedTuple, Unpack

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .._lanes.node import Unsuitable
from .._lanes.standalone import Standalone
from .._model.abstract_plant import Input, Output, Time, zero
from .._model.arguments import (
    as_positive,
    as_shaped,
    check_shape,
    float_type,
    weight_matrix,
    with_array_leaves,
)
from .._model.missing import missing_as_nan
from .._model.records import Samples, Signal
from .._results import RESULTS, is_traced, raise_on_failure
from .culprit import raise_if_failed
from .escalation import bare, complete
from .estimate import as_gate, as_start
from .filter import AbstractFilter, Measurement, check_estimator
from .integrator import Integrator, SolverOptions, make_integrator
from .precision.watch import Watch
from .recorded import after_preparing, initial_state, intervals, run_intervals
from .solution import Estimate, FilterState

_NUMBERS = float, int, np.float64, np.float32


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
        self._gate, self._integrator = as_gate(gate, self._outputs), make_integrator(options)
        self._latest: tuple[Any, Any] = object(), b""
        self._watch = Watch(self._filter, self._integrator.rtol)
        self._no_input = np.zeros(0, self._dtype)
        self._expected = self._dtype, (self._outputs,), self._dtype, (self._inputs,)

    def __getstate__(self) -> dict[str, Any]:
        """A copy compiles its own steps, so it leaves out every cached property."""
        is_cached = lambda name: isinstance(getattr(type(self), name, None), functools.cached_property)
        kept = {name: value for name, value in vars(self).items() if not is_cached(name)}
        return kept | {"_latest": (object(), b"")}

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
        self._watch = Watch(self._filter, self._integrator.rtol)
        return raise_on_failure(state, state.result, None, self._filter) if self._throw else state

    def step(self, state: FilterState, t: Any, y: Any, u: Any = None) -> tuple[FilterState, StepInfo]:
        """Advance to `t` and use `y`, in which NaN or a mask marks a missing channel. `u` is held from `t` on.

        Outside a JAX transformation the results hold read-only NumPy arrays, which are quick to read in a loop.
        """
        # The state that the last step returned needs no checks, and its leaves are in one record already.
        latest, record = self._latest
        leaves = [] if state is latest else self._checked_leaves(state)
        given, u = t, self._no_input if u is None else u
        is_plain = not leaves and type(t) in _NUMBERS and type(y) is type(u) is np.ndarray
        if is_plain and (y.dtype, y.shape, u.dtype, u.shape) == self._expected:
            traced, t = False, self._dtype.type(t)
        else:
            t, y, u = map(missing_as_nan, (t, y, u))
            traced = is_traced(*leaves, t, y, u)
            t, y, u = self._checked_sample(t, y, u, traced)
        if not traced:
            _check_step(state, given, t, y, u)
            if self._quick_step is not None:
                (stepped, failed), record = self._quick_step([*leaves, t, y, u], record)
                if not failed:
                    self._latest = stepped[0], record
                    self._watch.step(state, stepped[0], stepped[1].innovation_covariance)
                    return stepped
        stepped, rows = self._diagnosed_step(state, t, y, u)
        if not is_traced(stepped):
            stepped = jax.device_get(stepped)
            self._watch.step(state, stepped[0], stepped[1].innovation_covariance)
        return raise_if_failed(stepped, rows, self._filter) if self._throw else stepped

    def _checked_sample(self, t: Any, y: Any, u: Any, traced: bool) -> tuple[Any, Any, Any]:
        t, y, u = [(jnp if traced else np).asarray(a, self._dtype) for a in (t, y, u)]
        if (t.shape, y.shape, u.shape) != ((), (self._outputs,), (self._inputs,)):
            check_shape(t.shape, "t", ())
            check_shape(y.shape, "y", (self._outputs,))
            check_shape(u.shape, "u", (self._inputs,))
        return t, y, u

    def _checked_leaves(self, state: FilterState) -> list[Array]:
        if not isinstance(state, FilterState):
            raise TypeError("`state` must come from `init`, or be the first of the two results of `step`.")
        n = self._filter.order
        for name, shape in (("x", (n,)), ("P", (n, n)), ("y", (self._outputs,)), ("u", (self._inputs,))):
            check_shape(np.shape(getattr(state, name)), f"state.{name}", shape)
        return jax.tree.leaves(state)

    def _advance(
        self, integrator: Integrator, state: FilterState, t: Time, y: Output, u: Input
    ) -> tuple[tuple[FilterState, StepInfo], Estimate]:
        record = (Signal if self._continuous else Samples)(t[None], y[None], u[None])
        filter = self._filter.starting_at(state.t)
        rows = run_intervals(filter, intervals(record, state), state, self._gate, integrator)
        assert rows.state is not None
        info = StepInfo(rows.z, rows.innovations, rows.innovation_covariances, rows.rejected)
        return (rows.state, jax.tree.map(lambda column: column[0], info)), rows

    @functools.cached_property
    def _diagnosed_step(self) -> Any:
        return jax.jit(functools.partial(self._advance, complete(self._integrator)))

    @functools.cached_property
    def _quick_step(self) -> Standalone[tuple[tuple[FilterState, StepInfo], Array]] | None:
        """The step, and whether it failed. The diagnosis is compiled only once there is a failure."""
        if self._integrator.layout == "matrix":
            return None
        integrator = dataclasses.replace(bare(self._integrator), reverse=False)

        def advance(*arguments: Any) -> tuple[tuple[FilterState, StepInfo], Array]:
            stepped = self._advance(integrator, *arguments)[0]
            return stepped, stepped[0].result != RESULTS.successful

        n, (t, _, u) = self._filter.order, self._filter.plant.origin()
        state = jax.eval_shape(lambda: initial_state(self._filter.plant, t, zero(n), zero(n, n), t, u))
        try:
            return Standalone(advance, (state, t, state.y, u))
        except Unsuitable:  # The slower step says why.
            return None

    def _uses_spacing(self, state: FilterState) -> bool:
        def covariance(spacing: Array) -> Any:
            sample = Measurement(jnp.ones(self._outputs), jnp.ones(self._outputs, bool), spacing)
            return self._filter.correct(state.t, self._filter.state_from(state.x, state.P), state.u, sample)

        outcomes = jax.tree.leaves(jax.jit(jax.vmap(covariance))(jnp.array([1.0, 2.0])))
        return not all(np.array_equal(*np.asarray(pair), equal_nan=True) for pair in outcomes)


def _check_step(state: FilterState, given: Any, t: Any, y: Any, u: Any) -> None:
    """In plain Python, which for a few numbers is quicker than NumPy."""
    before, now = float(state.t), float(t)
    if not now > before and not (now == before and np.isnan(state.y).all()):
        raise ValueError(f"`t` must be later than the state's time {before}, but it is {now}.")
    if abs(now - float(given)) > 0.01 * (now - before) > 0:
        raise ValueError("`t` loses its spacing in float32. Count time from the start, or enable float64.")
    if not all(map(math.isfinite, u.tolist())):
        raise ValueError("`u` must be finite, but it holds NaN or infinity, or a value is missing.")
    if any(map(math.isinf, y.tolist())):
        raise ValueError("`y` holds infinity. Mark a missing measurement with NaN.")
