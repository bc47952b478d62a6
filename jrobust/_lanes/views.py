"""The primitives that only rearrange entries. Each says where the entry at an index of its result comes from."""

import itertools
import math
from collections.abc import Callable, Sequence
from typing import Any

from .graph import Graph
from .node import INDEX, Node
from .tensor import Index, Position, Tensor, clip, derived, flat


def _view(source: Callable[..., Index]) -> Callable[..., Any]:
    """From `source(index, shape, **params)`, where `shape` is the operand's."""

    def rule(graph: Graph, avals: Any, a: Tensor, **params: Any) -> list[Tensor]:
        return [derived(graph, avals[0], lambda i: a[source(i, a.shape, **params)], [a], is_view=True)]

    rule.__wrapped__ = source  # pyright: ignore[reportFunctionMemberAccess]
    return rule


def _broadcast(index: Index, own: Any, *, shape: Any, broadcast_dimensions: Any) -> Index:
    return tuple(index[axis] if n != 1 else 0 for axis, n in zip(broadcast_dimensions, own))


def _slice(index: Index, own: Any, *, start_indices: Any, limit_indices: Any, strides: Any = None) -> Index:
    steps = strides or itertools.repeat(1)
    return tuple(int(start) + i * int(step) for i, start, step in zip(index, start_indices, steps))


def _squeeze(index: Index, own: Any, *, dimensions: Any) -> Index:
    kept = iter(index)
    return tuple(0 if axis in dimensions else next(kept) for axis in range(len(own)))


def _transpose(index: Index, own: Any, *, permutation: Any) -> Index:
    return tuple(index[permutation.index(axis)] for axis in range(len(own)))


def _rev(index: Index, own: Any, *, dimensions: Any) -> Index:
    return tuple(n - 1 - i if axis in dimensions else i for axis, (i, n) in enumerate(zip(index, own)))


def _tile(index: Index, own: Any, *, reps: Any) -> Index:
    return tuple(i % n for i, n in zip(index, own, strict=True))


def _reshape(index: Index, own: Any, *, new_sizes: Any, dimensions: Any = None) -> Index:
    order = tuple(dimensions or range(len(own)))
    shape = [own[axis] for axis in order]
    if [n for n in shape if n != 1] == [n for n in new_sizes if n != 1]:
        kept = (i for i, n in zip(index, new_sizes) if n != 1)
        moved = tuple(0 if n == 1 else next(kept) for n in shape)
    else:
        moved = unflatten(flat(index, new_sizes), shape)
    return _transpose(moved, own, permutation=order)


def unflatten(position: Position, shape: Sequence[int]) -> Index:
    return tuple(position // math.prod(shape[axis + 1 :]) % n for axis, n in enumerate(shape))


def _replaced(index: Index, axis: int, *new: Position) -> Index:
    return (*index[:axis], *new, *index[axis + 1 :])


def _by_part(i: Position, sizes: Sequence[int], read: Callable[[int, Position], Node]) -> Node:
    """`read(part, offset)` for the part that holds position `i`, when parts of `sizes` lie end to end."""
    value, end = None, 0
    for part, size in enumerate(sizes):
        start, end = end, end + size
        if not isinstance(i, Node):
            if i < end:
                return read(part, i - start)
        elif size:
            here = read(part, clip(i - start, 0, size - 1))
            value = here if value is None else (i < start).select(value, here)
    assert value is not None
    return value


def _concatenate(graph: Graph, avals: Any, *parts: Tensor, dimension: int) -> list[Tensor]:
    sizes = [part.shape[dimension] for part in parts]

    def formula(index: Index) -> Node:
        return _by_part(index[dimension], sizes, lambda k, i: parts[k][_replaced(index, dimension, i)])

    return [derived(graph, avals[0], formula, parts)]


def _stack(graph: Graph, avals: Any, *parts: Tensor, axis: int) -> list[Tensor]:
    formula = lambda index: _by_part(
        index[axis], [1] * len(parts), lambda k, _: parts[k][_replaced(index, axis)]
    )
    return [derived(graph, avals[0], formula, parts)]


def _unstack(graph: Graph, avals: Any, a: Tensor, *, axis: int) -> list[Tensor]:
    part = lambda k: lambda index: a[(*index[:axis], k, *index[axis:])]
    return [derived(graph, aval, part(k), [a], is_view=True) for k, aval in enumerate(avals)]


def _split(graph: Graph, avals: Any, a: Tensor, *, sizes: Any, axis: int) -> list[Tensor]:
    part = lambda start: lambda index: a[_replaced(index, axis, index[axis] + start)]
    starts = itertools.accumulate(map(int, sizes), initial=0)
    return [derived(graph, aval, part(start), [a], is_view=True) for aval, start in zip(avals, starts)]


def _pad(graph: Graph, avals: Any, a: Tensor, filler: Tensor, *, padding_config: Any) -> list[Tensor]:
    def formula(index: Index) -> Node:
        source, conditions = [], []
        for i, n, (low, _, gap) in zip(index, a.shape, padding_config):
            offset, stride = i - int(low), int(gap) + 1
            source.append(clip(offset, 0, max(n - 1, 0) * stride) // stride)
            miss = source[-1] * stride - offset
            if not n or (not isinstance(miss, Node) and miss):
                return filler[()]
            conditions += [miss.apply("eq", 0)] if isinstance(miss, Node) else []
        value = a[tuple(source)]
        for is_inside in conditions:
            value = is_inside.select(value, filler[()])
        return value

    return [derived(graph, avals[0], formula, [a, filler])]


def _iota(graph: Graph, avals: Any, *, dtype: Any, shape: Any, dimension: int) -> list[Tensor]:
    node = lambda i: i if isinstance(i, Node) else graph.constant(i, INDEX)
    return [derived(graph, avals[0], lambda index: node(index[dimension]).astype(dtype), [], is_view=True)]


VIEW_RULES: dict[str, Callable[..., list[Tensor]]] = {
    "broadcast_in_dim": _view(_broadcast), "slice": _view(_slice), "squeeze": _view(_squeeze),
    "transpose": _view(_transpose), "rev": _view(_rev), "tile": _view(_tile), "reshape": _view(_reshape),
    "concatenate": _concatenate, "stack": _stack, "unstack": _unstack, "split": _split, "pad": _pad,
    "iota": _iota,
}  # fmt: skip
