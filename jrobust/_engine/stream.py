"""Filtering one measurement at a time."""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple, Unpack

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .._lanes.node import Unsuitable
from .._lanes.standalone import Standalone
from .._model.abstract_plant import Input, Output, Time, zero
from .._model.arguments import (
    as_duration,
    as_positive,
    as_shaped,
    check_shape,
    float_type,
    weight_matrix,
    with_array_leaves,
)
from .._model.discrete_time import check_continuous, check_on_steps, is_on_steps
from .._model.missing import missing_as_nan
from .._model.records import Hold, Samples, Signal, as_hold
from .._model.sample_noise import as_sample_noise
from .._results import RESULTS, is_traced, raise_on_failure
from .checks import as_gate, as_start, check_state
from .culprit import raise_if_failed
from .escalation import bare, complete
from .filter import AbstractFilter, Measurement, check_estimator
from .integrator import Integrator, SolverOptions, make_integrator
from .late import Window
from .precision.watch import Watch
from .recorded import after_preparing, initial_state, intervals, own_state, run_intervals
from .solution import Estimate, FilterState

_NUMBERS = float, int, np.float64, np.float32


class StepInfo(NamedTuple):
    """One row of an `Estimate`, apart from the state."""

    z: Float[Array, " z"]
    innovation: Output | None
    innovation_covariance: Float[Array, "m m"] | None
    rejected: Bool[Array, ""] | None


_QuickStep = Standalone[tuple[tuple[FilterState, StepInfo], Array]]


class Stream:
    """A filter for a live loop. Stepping through a record gives what `estimate` gives.

    Args:
        filter: Any filter. It is compiled in, so make a new stream to change it.
        continuous: Whether the measurements are points of a `Signal`, and not `Samples`.
        gate: As for `estimate`.
        hold: How the input goes on between steps, as for `Samples`.
        window: How late a sample may be. It is then used in its place, and the later ones again after it.
        throw: Whether a failure raises. Otherwise the state's `result` reports it.
        **options: See `SolverOptions`.
    """

    def __init__(
        self,
        filter: AbstractFilter,
        *,
        continuous: bool = False,
        gate: float | None = None,
        hold: Hold = "forward",
        window: float | None = None,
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
        if continuous:
            check_continuous(filter.plant, "`continuous=True`", "Leave it out.")
        self._filter, self._prepared = with_array_leaves(filter).prepare(jnp.zeros(()), None)
        self._continuous = continuous
        self._hold: Hold = as_hold(hold)
        self._window = None if window is None else Window(as_duration(window, "window"))
        self._throw = throw
        self._dtype = float_type()
        self._outputs, self._inputs = filter.plant.n_outputs, filter.plant.n_inputs
        self._dt = filter.plant.dt
        self._gate = as_gate(gate, self._outputs)
        self._integrator = make_integrator(options)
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
        state = initial_state(self._filter, t0, x0, weight_matrix(P0, self._filter.n_errors), interval, u)
        if spacing is None and not self._continuous and not is_traced(state) and self._uses_spacing(state):
            raise ValueError(
                "This filter weighs a sample by the time it stands for. Pass `spacing=` to `init`."
            )
        state = after_preparing(state, self._prepared)
        self._watch = Watch(self._filter, self._integrator.rtol)
        return raise_on_failure(state, state.result, None, self._filter) if self._throw else state

    def step(
        self, state: FilterState, t: Any, y: Any, u: Any = None, *, R: Any = None
    ) -> tuple[FilterState, StepInfo]:
        """Advance to `t` and use `y`, in which NaN or a mask marks a missing channel. `u` is the input at `t`.

        `R` is this sample's own variances or covariance. Samples may share a time. For a late one, the state is
        that at the latest time, and the rest tells of the late sample.

        Outside a JAX transformation the results hold read-only NumPy arrays, which are quick to read in a loop.
        """
        if self._window is None:
            return self._step(state, t, y, u, R)
        self._check_unless_latest(state)
        return self._window.step(self._step, state, t, (t, y, u, R))

    def predict(self, state: FilterState, t: Any, u: Any = None) -> FilterState:
        """The state at `t` if no sample comes. `state` stays as it is, so the next step can go on from there.

        `u` is the input at `t`, and by default the latest one.
        """
        self._check_unless_latest(state)
        u = state.u if u is None else u
        y = state.y * np.nan
        return self._step(state, t, y, u, None, is_real=False)[0]

    def _step(
        self, state: FilterState, t: Any, y: Any, u: Any, R: Any, is_real: bool = True
    ) -> tuple[FilterState, StepInfo]:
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
        sample = [t, y, u]
        own_R = None if R is None else self._checked_R(R, y)
        if own_R is not None:
            sample.append(own_R)
            traced = traced or is_traced(R)
        if not traced:
            self._check_step(state, given, t, y, u)
            if (quick := self._quick_step(0 if R is None else sample[3].ndim)) is not None:
                (stepped, failed), record = quick([*leaves, *sample], record)
                if not failed:
                    if is_real:
                        self._latest = stepped[0], record
                        self._watch.step(state, stepped[0], stepped[1].innovation_covariance, own_R)
                    return stepped
        stepped, rows = self._diagnosed_step(state, *sample)
        if not is_traced(stepped):
            stepped = jax.device_get(stepped)
            if is_real:
                self._watch.step(state, stepped[0], stepped[1].innovation_covariance, own_R)
        return raise_if_failed(stepped, rows, self._filter) if self._throw else stepped

    def _checked_sample(self, t: Any, y: Any, u: Any, traced: bool) -> tuple[Any, Any, Any]:
        t, y, u = [(jnp if traced else np).asarray(a, self._dtype) for a in (t, y, u)]
        if (t.shape, y.shape, u.shape) != ((), (self._outputs,), (self._inputs,)):
            check_shape(t.shape, "t", ())
            check_shape(y.shape, "y", (self._outputs,))
            check_shape(u.shape, "u", (self._inputs,))
        return t, y, u

    def _checked_R(self, R: Any, y: Any) -> Any:
        if self._continuous:
            raise ValueError("`R` is the covariance of a sample, so it cannot go with `continuous=True`.")
        R = (jnp if is_traced(R) else np).asarray(missing_as_nan(R))
        m = self._outputs
        if R.shape not in ((m,), (m, m)) and (R.shape, m) != ((), 1):
            raise ValueError(f"`R` must have shape {(m,)} or {(m, m)}, but it has shape {R.shape}.")
        return as_sample_noise(R[None], y[None])[0]

    def _check_unless_latest(self, state: FilterState) -> None:
        if state is not self._latest[0]:
            self._checked_leaves(state)

    def _checked_leaves(self, state: FilterState) -> list[Array]:
        if not isinstance(state, FilterState):
            raise TypeError("`state` must come from `init`, or be the first of the two results of `step`.")
        check_state(self._filter, state)
        return jax.tree.leaves(state)

    def _advance(
        self, integrator: Integrator, state: FilterState, t: Time, y: Output, u: Input, R: Array | None = None
    ) -> tuple[tuple[FilterState, StepInfo], Estimate]:
        columns = t[None], y[None], u[None]
        if self._continuous:
            record = Signal(*columns, hold=self._hold)
        else:
            record = Samples(*columns, R=None if R is None else R[None], hold=self._hold)
        filter = self._filter.starting_at(state.t)
        rows = run_intervals(filter, intervals(record, state, is_open=True), state, self._gate, integrator)
        assert rows.state is not None
        info = StepInfo(rows.z, rows.innovations, rows.innovation_covariances, rows.rejected)
        return (rows.state, jax.tree.map(lambda column: column[0], info)), rows

    @functools.cached_property
    def _diagnosed_step(self) -> Any:
        return jax.jit(functools.partial(self._advance, complete(self._integrator)))

    @functools.cached_property
    def _quick_step(self) -> Callable[[int], _QuickStep | None]:
        """By the number of axes of the sample's `R`, which is zero if it has none."""
        return functools.cache(self._compile_quick_step)

    def _compile_quick_step(self, axes_of_R: int) -> _QuickStep | None:
        """The step, and whether it failed. The diagnosis is compiled only once there is a failure."""
        if self._integrator.layout == "matrix":
            return None
        integrator = dataclasses.replace(bare(self._integrator), reverse=False)

        def advance(*arguments: Any) -> tuple[tuple[FilterState, StepInfo], Array]:
            stepped = self._advance(integrator, *arguments)[0]
            return stepped, stepped[0].result != RESULTS.successful

        t, _, u = self._filter.plant.origin()
        n, k = self._filter.order, self._filter.n_errors
        state = jax.eval_shape(functools.partial(initial_state, self._filter), t, zero(n), zero(k, k), t, u)
        R = [zero(*[self._outputs] * axes_of_R)] if axes_of_R else []
        try:
            return Standalone(advance, (state, t, state.y, u, *R))
        except Unsuitable:  # The slower step says why.
            return None

    def _uses_spacing(self, state: FilterState) -> bool:
        outcomes = jax.tree.leaves(_with_two_spacings(self._filter, state))
        return not all(np.array_equal(*np.asarray(pair), equal_nan=True) for pair in outcomes)

    def _check_step(self, state: FilterState, given: Any, t: Any, y: Any, u: Any) -> None:
        """In plain Python, which for a few numbers is quicker than NumPy."""
        before, now = float(state.t), float(t)
        if not now > before:
            self._check_repeat(state, now)
        if self._dt is not None and not is_on_steps(now - (origin := float(state.origin)), self._dt):  # pyright: ignore
            check_on_steps(now, origin, self._dt)
        if abs(now - float(given)) > 0.01 * (now - before) > 0:
            raise ValueError(
                "`t` loses its spacing in float32. Count time from the start, or enable float64."
            )
        if not all(map(math.isfinite, u.tolist())):
            raise ValueError("`u` must be finite, but it holds NaN or infinity, or a value is missing.")
        if any(map(math.isinf, y.tolist())):
            raise ValueError("`y` holds infinity. Mark a missing measurement with NaN.")

    def _check_repeat(self, state: FilterState, now: float) -> None:
        before = float(state.t)
        is_fresh = np.isnan(state.y).all()
        if now != before or (self._continuous and not is_fresh):
            hint = " To take late samples, give the stream a `window`." if now < before else ""
            raise ValueError(f"`t` must be later than the state's time {before}, but it is {now}.{hint}")
        if not is_fresh:
            self._filter.check_can_repeat()


@eqx.filter_jit
def _with_two_spacings(filter: AbstractFilter, state: FilterState) -> Any:
    def corrected(spacing: Array) -> Any:
        sample = Measurement(jnp.ones_like(state.y), jnp.ones(len(state.y), bool), spacing)
        return filter.correct_state(state.t, own_state(filter, state), state.u, sample)

    return jax.vmap(corrected)(jnp.array([1.0, 2.0]))
