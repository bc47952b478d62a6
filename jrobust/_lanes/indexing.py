"""Reading and writing at computed indices, with JAX's treatment of those that are out of range."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from jax import lax

from .graph import Graph
from .node import BOOL, Node, Unsuitable
from .tensor import (
    SMALL,
    Index,
    Position,
    Tensor,
    as_position,
    derived,
    flat,
    for_each,
    indices,
    spelled,
    stored,
)

Mode = lax.GatherScatterMode
Combine = Callable[[Node, Node], Node]
Update = tuple[Index, Node, Node]
"""Where it lands, whether it is in range, and its value."""


def _window(
    graph: Graph, starts: dict[int, Node], shape: Sequence[int], sizes: Sequence[int]
) -> tuple[list[Position], Node]:
    """The corner of a window, moved so that the window fits, and whether it did before."""
    corner: list[Position] = [0] * len(shape)
    fits = graph.constant(True, BOOL)
    for axis, start in starts.items():
        last = shape[axis] - sizes[axis]
        corner[axis] = as_position(start, 0, last)
        fits &= (start >= 0) & (start <= min(last, np.iinfo(start.dtype).max))
    return corner, fits


def _check_mode(name: str, mode: Any) -> None:
    if mode not in (Mode.CLIP, Mode.FILL_OR_DROP, Mode.PROMISE_IN_BOUNDS):
        raise Unsuitable(f"it uses `{name}` with the mode {mode}")


def _dynamic_slice(graph: Graph, avals: Any, a: Tensor, *starts: Tensor, slice_sizes: Any) -> list[Tensor]:
    corner = _window(graph, {axis: s[()] for axis, s in enumerate(starts)}, a.shape, slice_sizes)[0]
    formula = lambda index: a[tuple(start + i for start, i in zip(corner, index))]
    return [derived(graph, avals[0], formula, [a], is_view=True)]


def _gather(
    graph: Graph,
    avals: Any,
    a: Tensor,
    starts: Tensor,
    *,
    dimension_numbers: Any,
    slice_sizes: Any,
    mode: Any,
    fill_value: Any = None,
) -> list[Tensor]:
    _check_mode("gather", mode)
    if mode == Mode.FILL_OR_DROP and not isinstance(fill_value, int | float | np.generic):
        raise Unsuitable(f"it uses `gather` with `fill_value={fill_value}`")
    numbers = dimension_numbers
    hidden = (*numbers.collapsed_slice_dims, *numbers.operand_batching_dims)
    shown = [axis for axis in range(len(a.shape)) if axis not in hidden]

    def formula(index: Index) -> Node:
        batch = tuple(i for axis, i in enumerate(index) if axis not in numbers.offset_dims)
        given = {axis: starts[(*batch, k)] for k, axis in enumerate(numbers.start_index_map)}
        source, fits = _window(graph, given, a.shape, slice_sizes)
        for axis, own in zip(numbers.operand_batching_dims, numbers.start_indices_batching_dims):
            source[axis] = batch[own]
        for axis, own in zip(shown, numbers.offset_dims):
            source[axis] = source[axis] + index[own]
        value = a[tuple(source)]
        return fits.select(value, graph.constant(fill_value, a.dtype)) if mode == Mode.FILL_OR_DROP else value

    return [derived(graph, avals[0], formula, [a, starts])]


def _updated(a: Tensor, shape: Sequence[int], update: Callable[[Index], Update], combine: Combine) -> Tensor:
    """`a` after `update(index)` for every index in `shape`, one after another."""
    graph = a.graph
    if not a.size:
        return a

    def write(arrays: list[Node], target: Index, fits: Node, value: Node) -> list[Node]:
        position = flat(target, a.shape)
        old = graph.load(arrays[0], position)
        return [graph.store(arrays[0], position, fits.select(combine(old, value), old))]

    if np.prod(shape) > SMALL:
        arrays = for_each(graph, shape, [a.array()], lambda index, arrays: write(arrays, *update(index)))
        return stored(arrays[0], a.shape)
    updates = [update(index) for index in indices(shape)]
    if a.entries is None or any(target not in a.entries for target, _, _ in updates):
        return stored(functools.reduce(lambda arrays, u: write(arrays, *u), updates, [a.array()])[0], a.shape)
    entries = dict(a.entries)
    for target, fits, value in updates:
        entries[target] = fits.select(combine(entries[target], value), entries[target])
    return spelled(graph, a, list(entries.values()))


def _dynamic_update_slice(graph: Graph, avals: Any, a: Tensor, new: Tensor, *starts: Tensor) -> list[Tensor]:
    corner = _window(graph, {axis: s[()] for axis, s in enumerate(starts)}, a.shape, new.shape)[0]
    always = graph.constant(True, BOOL)
    update = lambda index: (tuple(start + i for start, i in zip(corner, index)), always, new[index])
    return [_updated(a, new.shape, update, lambda old, value: value)]


def scatter(a: Tensor, starts: Tensor, new: Tensor, combine: Combine, numbers: Any, mode: Any) -> Tensor:
    """An update that is out of range is moved in if the mode is `CLIP`, and otherwise dropped."""
    _check_mode("scatter", mode)
    graph, hidden = a.graph, (*numbers.inserted_window_dims, *numbers.operand_batching_dims)
    shown = dict(
        zip((axis for axis in range(len(a.shape)) if axis not in hidden), numbers.update_window_dims)
    )
    sizes = [new.shape[shown[axis]] if axis in shown else 1 for axis in range(len(a.shape))]

    def update(index: Index) -> Update:
        batch = tuple(i for axis, i in enumerate(index) if axis not in numbers.update_window_dims)
        given = {axis: starts[(*batch, k)] for k, axis in enumerate(numbers.scatter_dims_to_operand_dims)}
        target, fits = _window(graph, given, a.shape, sizes)
        for axis, own in zip(numbers.operand_batching_dims, numbers.scatter_indices_batching_dims):
            target[axis] = batch[own]
        for axis, own in shown.items():
            target[axis] = target[axis] + index[own]
        return tuple(target), fits | (mode == Mode.CLIP), new[index]

    return _updated(a, new.shape, update, combine)


INDEXING_RULES: dict[str, Callable[..., list[Tensor]]] = {
    "dynamic_slice": _dynamic_slice,
    "dynamic_update_slice": _dynamic_update_slice,
    "gather": _gather,
}
