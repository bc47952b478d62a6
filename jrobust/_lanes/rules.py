"""How JAX's array primitives act on arrays of scalar nodes."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np

from .graph import SCALAR_OPERATIONS, Graph, Node, is_constant, numbers

_IDENTITIES = {"stop_gradient", "copy", "copy_p", "optimization_barrier", "name", "real"}
_REDUCTIONS = {
    "reduce_sum": ("add", 0), "reduce_prod": ("mul", 1), "reduce_and": ("and", True),
    "reduce_or": ("or", False), "reduce_max": ("max", -np.inf), "reduce_min": ("min", np.inf),
}  # fmt: skip
# Primitives that only move data, with the positions of their operands that are data and not indices.
_INDEXED = {
    "gather": (0,), "dynamic_slice": (0,), "dynamic_update_slice": (0, 1), "scatter": (0, 2), "pad": (0, 1),
}  # fmt: skip


def _broadcast_in_dim(a: np.ndarray, shape: Sequence[int], broadcast_dimensions: Any, **_: Any) -> Any:
    sizes = dict(zip(broadcast_dimensions, a.shape))
    return np.broadcast_to(a.reshape([sizes.get(axis, 1) for axis in range(len(shape))]), shape)


def _slice(a: np.ndarray, start_indices: Any, limit_indices: Any, strides: Any, **_: Any) -> Any:
    return a[(*map(slice, start_indices, limit_indices, strides or [1] * a.ndim), ...)]


_REARRANGEMENTS: dict[str, Callable[..., Any]] = {
    "broadcast_in_dim": _broadcast_in_dim,
    "slice": _slice,
    "reshape": lambda a, new_sizes, dimensions, **_: a.transpose(dimensions or range(a.ndim)).reshape(
        new_sizes
    ),
    "squeeze": lambda a, dimensions, **_: a.squeeze(tuple(dimensions)),
    "transpose": lambda a, permutation, **_: a.transpose(permutation),
    "rev": lambda a, dimensions, **_: np.flip(a, tuple(dimensions)),
    "tile": lambda a, reps, **_: np.tile(a, reps),
    "concatenate": lambda *parts, dimension, **_: np.concatenate(parts, dimension),
    "stack": lambda *parts, axis, **_: np.stack(parts, axis),
    "unstack": lambda a, axis, **_: [np.moveaxis(a, axis, 0)[i, ...] for i in range(a.shape[axis])],
    "split": lambda a, sizes, axis, **_: np.split(a, np.cumsum(sizes)[:-1], axis),
}


def each(function: Callable[..., Any], *arrays: Any) -> np.ndarray:
    with np.errstate(all="ignore"):  # Constants in a branch that is not taken may overflow.
        return np.asarray(np.frompyfunc(function, len(arrays), 1)(*arrays), object)


def apply_rule(graph: Graph, equation: Any, arrays: list[np.ndarray]) -> list[np.ndarray] | None:
    """The entries of an equation's results, or None if the primitive has no scalar form."""
    name, params, aval = equation.primitive.name, equation.params, equation.outvars[0].aval
    name = "add" if name == "add_any" else name
    apply = lambda operation: functools.partial(graph.apply, operation)
    if name in _IDENTITIES:
        return arrays
    if name in _REARRANGEMENTS:
        moved = _REARRANGEMENTS[name](*arrays, **params)
        return moved if isinstance(moved, list) else [np.asarray(moved, object)]
    if name in SCALAR_OPERATIONS:
        if name in ("pow", "mul"):  # These two accept operands of another type than their result.
            arrays = [each(lambda node: graph.convert(node, aval.dtype), array) for array in arrays]
        return [each(apply(name), *arrays)]
    if name == "convert_element_type":
        return [each(lambda node: graph.convert(node, aval.dtype), *arrays)]
    if name in ("integer_pow", "square"):
        return [each(lambda node: _power(graph, node, params.get("y", 2)), *arrays)]
    if name == "select_n":
        return [choose(graph, arrays[0], arrays[1:])]
    if name == "iota":
        return [each(lambda i: graph.constant(i, aval.dtype), np.indices(aval.shape)[params["dimension"]])]
    if name in _REDUCTIONS:
        operation, empty = _REDUCTIONS[name]
        return [_reduce(graph, arrays[0], params["axes"], operation, empty, aval.dtype)]
    if name == "dot_general":
        left, right = (each(lambda node: graph.convert(node, aval.dtype), array) for array in arrays)
        return [_dot(graph, left, right, params["dimension_numbers"], aval)]
    if name in _INDEXED or name in ("scatter-add", "scatter_add"):
        return _index(graph, equation, arrays)
    return None


def choose(graph: Graph, which: np.ndarray, cases: Sequence[np.ndarray]) -> np.ndarray:
    def pick(index: Node, chosen: Node, *others: Node) -> Node:
        for position, other in enumerate(others, 1):
            is_it = (
                index
                if index.dtype == bool
                else graph.apply("eq", index, graph.constant(position, index.dtype))
            )
            chosen = graph.apply("select", is_it, other, chosen)
        return chosen

    return each(pick, which, *cases)


def _power(graph: Graph, base: Node, exponent: int) -> Node:
    if exponent < 0:
        return graph.apply("div", graph.constant(1, base.dtype), _power(graph, base, -exponent))
    if exponent == 0:
        return graph.constant(1, base.dtype)
    root = _power(graph, base, exponent // 2)
    square = graph.apply("mul", root, root)
    return graph.apply("mul", square, base) if exponent % 2 else square


def _reduce(graph: Graph, array: np.ndarray, axes: Any, name: str, empty: Any, dtype: Any) -> np.ndarray:
    array = np.moveaxis(array, list(axes), list(range(array.ndim - len(axes), array.ndim)))
    result = np.empty(array.shape[: array.ndim - len(axes)], object)
    for i in np.ndindex(result.shape):
        terms = list(array[(*i, ...)].flat) or [graph.constant(empty, dtype)]
        result[i] = functools.reduce(functools.partial(graph.apply, name), terms)
    return result


def _dot(graph: Graph, left: np.ndarray, right: np.ndarray, dimensions: Any, aval: Any) -> np.ndarray:
    def arranged(array: np.ndarray, summed: Any, batch: Any) -> np.ndarray:
        free = [axis for axis in range(array.ndim) if axis not in (*summed, *batch)]
        sizes = [int(np.prod([array.shape[axis] for axis in axes])) for axes in (batch, free, summed)]
        return array.transpose([*batch, *free, *summed]).reshape(sizes)

    left, right = (arranged(*parts) for parts in zip((left, right), *dimensions))
    products = each(functools.partial(graph.apply, "mul"), left[:, :, None, :], right[:, None, :, :])
    return _reduce(graph, products, (3,), "add", 0, aval.dtype).reshape(aval.shape)


def _index(graph: Graph, equation: Any, arrays: list[np.ndarray]) -> list[np.ndarray] | None:
    """With constant indices, let JAX move serial numbers in place of the data, and see where they land."""
    name, params, aval = equation.primitive.name, dict(equation.params), equation.outvars[0].aval
    data = _INDEXED.get(name, (0, 2))
    if not all(is_constant(array) for i, array in enumerate(arrays) if i not in data):
        return None
    fill = params.get("fill_value")
    nodes = [graph.constant((np.nan if aval.dtype.kind == "f" else 0) if fill is None else fill, aval.dtype)]
    operands = []
    for i, (array, variable) in enumerate(zip(arrays, equation.invars)):
        if i in data:
            operands.append(len(nodes) + np.arange(array.size, dtype=np.int32).reshape(array.shape))
            nodes.extend(array.flat)
        else:
            operands.append(numbers(graph, array, variable.aval.dtype))
    with jax.ensure_compile_time_eval():
        if name in _INDEXED:
            if name == "gather":
                params["fill_value"] = 0
            if name == "scatter":
                params |= {"update_jaxpr": None, "update_consts": ()}
            landed = np.asarray(equation.primitive.bind(*operands, **params))
            return [each(nodes.__getitem__, landed)]
        targets = _scatter_targets(operands, params)
    result: Any = arrays[0].flatten()
    for target, update in zip(targets.flat, arrays[2].flat):
        if target:
            result[target - 1] = graph.apply("add", result[target - 1], update)
    return [result.reshape(aval.shape)]


def _scatter_targets(operands: list[np.ndarray], params: dict[str, Any]) -> np.ndarray:
    """The serial number that each update of a scatter-add lands on, or 0, read from its transpose."""
    serials, indices, updates = operands
    scatter = lambda updates: jax.lax.scatter_add(
        np.zeros(serials.shape, np.float32),
        indices,
        updates,
        params["dimension_numbers"],
        mode=params["mode"],
    )
    (targets,) = jax.linear_transpose(scatter, updates.astype(np.float32))(serials.astype(np.float32))
    return np.asarray(targets).astype(int)
