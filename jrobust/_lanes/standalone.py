"""Compile a small function so that calling it from Python costs as little as possible.

Each call of an XLA program pays for every argument, result and thunk, and for every operation in the body of
a reduction, which is what the lanes' kernels are made of. So here all arguments travel as one vector, and all
results as another, and the program is one function of plain scalar operations.
"""

from collections.abc import Callable, Sequence
from typing import Any, Generic, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import jaxpr_as_fun
from jaxtyping import Array

from .._results import is_traced
from .emitter import Emitter
from .graph import Unsuitable
from .interpreter import Interpreter
from .one_function import as_function, is_self_contained

T = TypeVar("T")
# XLA's fusion would repeat shared work, and LLVM's alias analysis is quadratic in the length of the function.
_UNFUSED = {
    "xla_disable_hlo_passes": "fusion,fusion-wrapper",
    "xla_llvm_enable_alias_scope_metadata": False,
    "xla_llvm_enable_noalias_metadata": False,
}
_MOST_OPTIMISED, _MOST_OPERATIONS = 4_000, 20_000


class Standalone(Generic[T]):
    """`function`, for concrete arguments like `examples`. Its results are NumPy arrays.

    Raises:
        Unsuitable: If it cannot be one function of scalars on a CPU.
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

        vector = np.zeros(sum(leaf.size for leaf in leaves), dtype)
        self._program, self._dtype = _compile(jax.make_jaxpr(on_vectors)(vector), vector), dtype

    def __call__(self, arrays: Sequence[Any]) -> tuple[T, np.ndarray]:
        """From arrays that hold the arguments' entries in order, to the results, and the vector of theirs."""
        vector = np.asarray(self._program(np.concatenate(arrays, axis=None, dtype=self._dtype)))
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


def _compile(jaxpr: Any, vector: np.ndarray) -> Callable[[np.ndarray], Array]:
    if jax.default_backend() != "cpu" or jaxpr.effects or is_traced(jaxpr.consts):
        raise Unsuitable("it is not a pure function on a CPU")
    interpreter = Interpreter(standalone=True)
    graph = interpreter.graph
    argument = graph.placeholder(vector.shape, vector.dtype, interpreter.depth, False)
    result = graph.whole(interpreter.run(jaxpr, [argument])[0], vector.dtype)
    if graph.operations > _MOST_OPERATIONS:
        raise Unsuitable("it has too many scalar operations to compile quickly")
    emitter = Emitter(1, kernels=False)
    scalars = jax.make_jaxpr(lambda vector: emitter.evaluate([result], {argument: vector})[0][:, 0])(vector)
    if not all(map(is_self_contained, scalars.eqns)):
        raise Unsuitable("it calls a library")
    options: Any = _UNFUSED | {"xla_backend_optimization_level": int(graph.operations <= _MOST_OPTIMISED)}
    program = jax.jit(lambda vector: as_function(jaxpr_as_fun(scalars), [vector])[0])
    try:
        return program.lower(vector).compile(options)
    except jax.errors.JaxRuntimeError as error:  # XLA does not promise to keep its options.
        raise Unsuitable(f"XLA refused it: {error}") from error
