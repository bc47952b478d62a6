"""Compile a small function so that calling it from Python costs as little as possible.

The call goes straight to the machine code, without XLA. The arguments lie in one record, and the results in another.
"""

import ctypes
import operator
import threading
from collections.abc import Callable, Sequence
from typing import Any, Generic, TypeVar

import jax
import numpy as np

from .._results import is_traced
from .library import library, shared
from .native import compile_program, is_available
from .node import Unsuitable

T = TypeVar("T")
_Run = ctypes.CFUNCTYPE(ctypes.c_int32, ctypes.c_void_p, ctypes.c_int64, ctypes.c_void_p)


class Standalone(Generic[T]):
    """`function`, for concrete arguments like `examples`. Its results are read-only NumPy arrays.

    Raises:
        Unsuitable: If it cannot be native code.
    """

    def __init__(self, function: Callable[..., T], examples: Sequence[Any]) -> None:
        jaxpr, results = jax.make_jaxpr(function, return_shape=True)(*examples)
        if jax.default_backend() != "cpu" or is_traced(jaxpr.consts) or not is_available():
            raise Unsuitable("it is not a pure function on a CPU")
        compiled = compile_program(jaxpr, [False] * len(jaxpr.in_avals))
        self._code = library().load(compiled.key)
        self._run, self._interrupts = _Run(self._code.address), ctypes.addressof(shared)
        self._unflatten = jax.tree.structure(results).unflatten

        arguments, results = _record(jaxpr.in_avals), _record(jaxpr.out_avals)
        self._layout, self._read = results.dtype, _reader(results)
        self._arguments = _reader(arguments)(arguments)
        self._argument_bytes, self._result_bytes = (
            a.reshape(1).view(np.uint8).data for a in (arguments, results)
        )
        scratch = np.zeros(compiled.scratch_bytes, np.uint8)
        self._buffers = *self._arguments, *compiled.tables, *self._read(results), scratch
        self._addresses = (ctypes.c_void_p * len(self._buffers))(*(a.ctypes.data for a in self._buffers))
        self._starts = [arguments.dtype.fields[name][1] for name in arguments.dtype.names]
        self._lock = threading.Lock()

    def __call__(self, leaves: Sequence[Any], earlier: bytes = b"") -> tuple[T, bytes]:
        """From the arguments' leaves to the results, and their record.

        If the first results are like the first arguments, an `earlier` record may stand in for those leaves.
        """
        first = len(self._arguments) - len(leaves)
        with self._lock:
            self._argument_bytes[: self._starts[first]] = earlier[: self._starts[first]]
            for argument, leaf in zip(self._arguments[first:], leaves):
                argument[...] = leaf
            if self._run(self._addresses, 1, self._interrupts):
                raise KeyboardInterrupt
            record = self._result_bytes.tobytes()
        return self._unflatten(self._read(np.ndarray((), self._layout, record))), record


def _record(avals: Sequence[Any]) -> Any:
    """Every field starts on a multiple of eight bytes, so that its place depends only on the fields before it."""
    ends = np.cumsum([0, *(-(-a.size * a.dtype.itemsize // 8) * 8 for a in avals)]).tolist()
    fields = {"names": [f"f{i}" for i in range(len(avals))], "formats": [(a.dtype, a.shape) for a in avals]}
    return np.zeros((), np.dtype(fields | {"offsets": ends[:-1], "itemsize": ends[-1]}))  # pyright: ignore


def _reader(record: Any) -> Callable[[Any], Sequence[np.ndarray]]:
    names = record.dtype.names
    return operator.itemgetter(*names) if len(names) > 1 else lambda record: [record[names[0]]]
