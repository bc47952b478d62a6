"""Compile a small function so that calling it from Python costs as little as possible.

The call goes straight to the machine code, without XLA. All arguments travel as one vector, and all results as
another.
"""

import ctypes
import threading
from collections.abc import Callable, Sequence
from typing import Any, Generic, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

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

    _structure: Any
    _split: Callable[[np.ndarray], list[np.ndarray]]

    def __init__(self, function: Callable[..., T], examples: Sequence[Any], dtype: np.dtype) -> None:
        leaves, structure = jax.tree.flatten(tuple(examples))

        def on_vectors(vector: Array) -> Array:
            results, self._structure = jax.tree.flatten(
                function(*structure.unflatten(_splitter(leaves)(vector)))
            )
            self._split = _splitter(results)
            return jnp.concatenate([result.ravel().astype(dtype) for result in results])

        self._arguments = np.zeros(sum(leaf.size for leaf in leaves), dtype)
        jaxpr = jax.make_jaxpr(on_vectors)(self._arguments)
        if jax.default_backend() != "cpu" or is_traced(jaxpr.consts) or not is_available():
            raise Unsuitable("it is not a pure function on a CPU")
        compiled = compile_program(jaxpr, [False])
        self._results = np.zeros(jaxpr.out_avals[0].shape, dtype)
        self._buffers = (
            self._arguments,
            *compiled.tables,
            self._results,
            np.zeros(compiled.scratch_bytes, np.uint8),
        )
        self._addresses = (ctypes.c_void_p * len(self._buffers))(*(a.ctypes.data for a in self._buffers))
        self._code = library().load(compiled.key)
        self._run, self._interrupts = _Run(self._code.address), ctypes.addressof(shared)
        self._lock = threading.Lock()

    def __call__(self, arrays: Sequence[Any]) -> tuple[T, np.ndarray]:
        """From arrays that hold the arguments' entries in order, to the results, and the vector of theirs."""
        with self._lock:
            np.concatenate(arrays, axis=None, out=self._arguments)
            if self._run(self._addresses, 1, self._interrupts):
                raise KeyboardInterrupt
            vector = self._results.copy()
        vector.flags.writeable = False
        return self._structure.unflatten(self._split(vector)), vector


def _splitter(leaves: Sequence[Any]) -> Callable[[Any], list[Any]]:
    """Cuts a vector into arrays like `leaves`. It runs at every call, so it reshapes and casts only those it must."""
    ends = np.cumsum([leaf.size for leaf in leaves]).tolist()
    places = [slice(end - leaf.size, end) if leaf.ndim else (end - 1, ...) for end, leaf in zip(ends, leaves)]
    unlike = [(i, a.shape, a.dtype) for i, a in enumerate(leaves) if a.ndim > 1 or a.dtype.kind != "f"]

    def split(vector: Any) -> list[Any]:
        parts = [vector[place] for place in places]
        for i, shape, dtype in unlike:
            parts[i] = parts[i].reshape(shape).astype(dtype, copy=False)
        return parts

    return split
