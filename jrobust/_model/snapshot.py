"""A model's functions as they were when it was made, whatever they close over.

JAX knows a function by its identity, and so misses a change to a global that it reads. A model therefore keeps the
trace of each function, and runs that. The traces are also part of its static structure, so JAX compiles anew when
they differ, and only then.
"""

import contextlib
import copy
import dataclasses
import functools
import gc
import itertools
from collections.abc import Callable, Iterable, Iterator
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr, jaxpr_as_fun

from .arguments import float_type
from .jaxprs import detached, digest, may_be_stale

T = TypeVar("T")
Call = tuple[Callable[..., Any], Any, tuple[Any, ...]]
"""`(read, function, arguments)`, where `read(function, *arguments)` makes arrays of the result."""

# A value never used before gets past all of JAX's caches.
_EPOCH = jax.make_user_context(None)
_EPOCHS = itertools.count()


@dataclasses.dataclass(frozen=True)
class _Slot:
    """The place of an array among the leaves of a call."""

    shape: tuple[int, ...]
    dtype: Any


def _slot(leaf: Any) -> Any:
    if not isinstance(leaf, float) and not eqx.is_array(leaf):
        return leaf
    return _Slot((), float_type()) if isinstance(leaf, float) else _retyped(leaf)


def _retyped(array: Any) -> _Slot:
    """In the working precision."""
    if jnp.issubdtype(array.dtype, jnp.floating):
        return _Slot(array.shape, float_type())
    return _Slot(array.shape, jax.dtypes.canonicalize_dtype(array.dtype, allow_extended_dtype=True))


def _fits(expected: Any, leaf: Any) -> bool:
    if not isinstance(expected, _Slot):
        return _same(expected, leaf)
    is_whole = isinstance(leaf, int) or (eqx.is_array(leaf) and jnp.issubdtype(leaf.dtype, jnp.integer))
    if is_whole and expected.dtype == float_type():
        return np.shape(leaf) == expected.shape
    return _same(expected, _slot(leaf))


def _same(first: Any, second: Any) -> bool:
    return first is second or (type(first) is type(second) and (first == second) is True)


@dataclasses.dataclass(frozen=True)
class _Traced:
    jaxpr: ClosedJaxpr
    results: Any
    digest: bytes
    epoch: int | None


class Trace:
    """One call, in which the arrays of the function and of its arguments are left open."""

    def __init__(self, read: Callable[..., Any], pattern: tuple[tuple[Any, ...], Any], x64: bool) -> None:
        self.read, self.pattern, self.x64 = read, pattern, x64

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Trace) and self.traced.digest == other.traced.digest

    def __hash__(self) -> int:
        return hash(self.traced.digest)

    def __reduce__(self) -> Any:
        """A jaxpr cannot be pickled. Like the function, it comes from the process that loads it."""
        return Trace, (self.read, self.pattern, self.x64)

    def __deepcopy__(self, memo: dict[int, Any]) -> "Trace":
        twin = Trace(self.read, copy.deepcopy(self.pattern, memo), self.x64)
        twin.traced = self.traced
        return twin

    @functools.cached_property
    def traced(self) -> _Traced:
        return self.trace_now()

    @functools.cached_property
    def _flat(self) -> tuple[list[Any], Any]:
        return jax.tree.flatten(self.pattern)

    def is_of(self, function: Any) -> bool:
        """Whether it is the same code, though perhaps with other arrays in it."""
        own = self.pattern[1]
        if type(function) is not type(own):
            return False
        (leaves, structure), (slots, expected) = jax.tree.flatten(function), jax.tree.flatten(own)
        return structure == expected and all(
            isinstance(s, _Slot) or _same(s, a) for s, a in zip(slots, leaves)
        )

    def __call__(self, function: Any, arguments: tuple[Any, ...]) -> Any:
        if self.x64 != _is_x64():
            return self._in_other_precision(function, arguments)
        (leaves, structure), (slots, expected) = jax.tree.flatten((arguments, function)), self._flat
        if structure != expected or not all(map(_fits, slots, leaves)):
            return self._call_again(function, arguments)
        arrays = [
            leaf if getattr(leaf, "dtype", None) == slot.dtype else jnp.asarray(leaf, slot.dtype)
            for slot, leaf in zip(slots, leaves)
            if isinstance(slot, _Slot)
        ]
        results = jaxpr_as_fun(self.traced.jaxpr)(*arrays)
        return self.traced.results.unflatten(
            r if isinstance(r, jax.Array) else jnp.asarray(r) for r in results
        )

    @functools.cached_property
    def _in_other_precision(self) -> "Trace":
        """While a trace is alive, JAX gives its NumPy arrays that precision everywhere. So none is left behind."""
        self._check_unchanged(self.pattern[1])
        gc.collect()
        retyped = lambda leaf: _retyped(leaf) if isinstance(leaf, _Slot) else leaf
        twin = Trace(self.read, jax.tree.map(retyped, self.pattern), not self.x64)
        twin.traced = twin.trace_now()
        gc.collect()
        return twin

    def _call_again(self, function: Any, arguments: tuple[Any, ...]) -> Any:
        """Arguments of another type need the function itself, which must still be what it was."""
        self._check_unchanged(function)
        with _EPOCH(self.traced.epoch):
            return self.read(function, *arguments)

    def _check_unchanged(self, function: Any) -> None:
        if self.trace_now().digest != self.traced.digest:
            raise ValueError(
                f"Something that {getattr(function, '__name__', type(function).__name__)} reads has changed since "
                "its `Plant` or `Scenario` was made. Make that again, or call its `replace()`."
            )

    def trace_now(self, epoch: int | None = None) -> _Traced:
        with self._settings(epoch):
            jaxpr, results = self._jaxpr()
            if epoch is None and may_be_stale(jaxpr.jaxpr):
                return self.trace_now(next(_EPOCHS))
            return _Traced(detached(jaxpr), jax.tree.structure(results), digest(jaxpr), epoch)

    def is_traceable(self) -> bool:
        with contextlib.suppress(Exception), self._settings(next(_EPOCHS)):
            self._jaxpr()
            return True
        return False

    @contextlib.contextmanager
    def _settings(self, epoch: int | None) -> Iterator[None]:
        # Accelerators would otherwise multiply float32 matrices at lower precision.
        with _EPOCH(epoch), jax.enable_x64(self.x64), jax.default_matmul_precision("highest"):
            yield

    def _jaxpr(self) -> tuple[ClosedJaxpr, Any]:
        slots, structure = self._flat
        shapes = [jax.ShapeDtypeStruct(s.shape, s.dtype) for s in slots if isinstance(s, _Slot)]

        def flat(*arrays: Any) -> Any:
            given = iter(arrays)
            arguments, function = structure.unflatten(
                next(given) if isinstance(s, _Slot) else s for s in slots
            )
            return self.read(function, *arguments)

        return jax.make_jaxpr(flat, return_shape=True)(*shapes)


class Frozen(eqx.Module):
    """A function that runs its trace."""

    function: Any
    trace: Trace = eqx.field(static=True)

    def __call__(self, *arguments: Any) -> Any:
        return self.trace(self.function, arguments)

    @property
    def n_arguments(self) -> int:
        return len(self.trace.pattern[0])


@dataclasses.dataclass(frozen=True)
class Snapshot:
    """The traces of a model's functions. Snapshots are equal if those compute the same."""

    traces: tuple[Trace, ...] = ()

    def frozen(self, tree: T) -> T:
        """`tree`, in which each function that has a trace runs it."""

        def frozen(node: Any) -> Any:
            traces = (trace for trace in self.traces if callable(node) and trace.is_of(node))
            return next((Frozen(node, trace) for trace in traces), node)

        return jax.tree.map(frozen, tree, is_leaf=lambda node: isinstance(frozen(node), Frozen))


def take_snapshot(calls: Iterable[Call]) -> Snapshot:
    traces: list[Trace] = []
    for read, function, arguments in calls:
        is_new = callable(function) and not any(trace.is_of(function) for trace in traces)
        if is_new and (trace := _trace_of(read, function, arguments)):
            traces.append(trace)
    return Snapshot(tuple(traces))


def _trace_of(read: Callable[..., Any], function: Any, arguments: tuple[Any, ...]) -> Trace | None:
    """None if it cannot be traced, which the model's own checks go on to explain."""
    slots, function_slots = jax.tree.map(_slot, (arguments, function))
    # A function that needs the values of its `params`, as `float(p["k"])` does, can still be streamed.
    for pattern in ((slots, function_slots), ((*slots[:3], *arguments[3:]), function)):
        trace = Trace(read, pattern, _is_x64())
        try:
            trace.traced = trace.trace_now()
            return trace
        except Exception:
            # Then the fault is not the function's, and without a trace it could silently go stale.
            if trace.is_traceable():
                raise
    return None


def _is_x64() -> bool:
    return float_type() == np.float64
