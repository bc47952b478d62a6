"""The primitives that combine the entries along some axes."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from .elementwise import SCALAR_RULES
from .graph import Graph
from .node import INDEX, Node
from .tensor import SMALL, Index, Tensor, derived, flat, for_each, indices, spelled, stored

_MOST_TERMS = 2000


def _extreme(dtype: np.dtype, sign: int) -> Any:
    if dtype.kind == "f":
        return sign * np.inf
    return sign > 0 if dtype.kind == "b" else np.iinfo(dtype).max if sign > 0 else np.iinfo(dtype).min


def _neutral(graph: Graph, op: str, dtype: np.dtype) -> Node:
    if op in ("max", "min"):
        return graph.constant(_extreme(dtype, -1 if op == "max" else 1), dtype)
    return (
        graph.dropped(dtype)
        if op in ("add", "or", "xor")
        else graph.constant(-1 if op == "and" else 1, dtype)
    )


def _fold(
    a: Tensor,
    aval: Any,
    axes: Sequence[int],
    first: list[Node],
    step: Callable[[list[Node], Node, Index], Any],
) -> Tensor:
    """Apply `step(values, entry, index)` along `axes`. The result is the last of the values."""
    graph, axes = a.graph, sorted(axes)
    shape = [a.shape[axis] for axis in axes]
    terms = a.size if a.entries is None else sum(not node.equals(0) for node in a.entries.values())
    is_unrolled = terms <= (SMALL if a.entries is None else _MOST_TERMS)

    def formula(outer: Index) -> Node:
        def include(inner: Index, values: list[Node]) -> list[Node]:
            kept, reduced = iter(outer), iter(inner)
            entry = a[tuple(next(reduced if axis in axes else kept) for axis in range(len(a.shape)))]
            return step(values, entry, inner)

        if not is_unrolled:
            return for_each(graph, shape, first, include)[-1]
        return functools.reduce(lambda values, inner: include(inner, values), indices(shape), first)[-1]

    if is_unrolled:
        return derived(graph, aval, formula, [a])
    return stored(Tensor(graph, aval.shape, aval.dtype, formula, depth=1).array(), aval.shape)


def _reduction(op: str) -> Callable[..., list[Tensor]]:
    def rule(graph: Graph, avals: Any, a: Tensor, *, axes: Any) -> list[Tensor]:
        neutral = _neutral(graph, op, a.dtype)
        combine = SCALAR_RULES[op]
        step = lambda values, entry, _: [entry if values[0] is neutral else combine(values[0], entry)]
        return [_fold(a, avals[0], axes, [neutral], step)]

    return rule


def _sum(graph: Graph, avals: Any, a: Tensor, *, axes: Any) -> list[Tensor]:
    """It starts from +0, which decides the sign of a sum of negative zeros. XLA leaves a single term alone."""
    zero, dropped = graph.constant(0, a.dtype), graph.dropped(a.dtype)

    def step(values: list[Node], entry: Node, _: Index) -> list[Node]:
        if entry.equals(0):
            return [dropped] if entry is dropped and values[0] is zero else values
        return [entry if values[0] is dropped else values[0] + entry]

    is_single = math.prod(a.shape[axis] for axis in axes) == 1
    return [_fold(a, avals[0], axes, [zero], (lambda _, entry, __: [entry]) if is_single else step)]


def _position_of(op: str) -> Callable[..., list[Tensor]]:
    """The first of equal entries wins, and NaN beats every number."""

    def rule(graph: Graph, avals: Any, a: Tensor, *, axes: Any, index_dtype: Any) -> list[Tensor]:
        def step(values: list[Node], entry: Node, index: Index) -> list[Node]:
            best, position = values
            wins = entry > best if op == "max" else entry < best
            if a.dtype.kind == "f":
                wins |= entry.apply("ne", entry) & best.apply("eq", best)
            here = graph.constant(0, INDEX).like(index[0]).astype(index_dtype)
            return [wins.select(entry, best), wins.select(here, position)]

        return [
            _fold(a, avals[0], axes, [_neutral(graph, op, a.dtype), graph.constant(0, index_dtype)], step)
        ]

    return rule


def _cumulative(op: str) -> Callable[..., list[Tensor]]:
    def rule(graph: Graph, avals: Any, a: Tensor, *, axis: int, reverse: bool) -> list[Tensor]:
        combine, length = SCALAR_RULES[op], a.shape[axis]
        others, first = a.shape[:axis] + a.shape[axis + 1 :], _neutral(graph, op, a.dtype)
        at = lambda outer, i: (*outer[:axis], length - 1 - i if reverse else i, *outer[axis:])
        if a.size <= SMALL:
            totals = {}
            for outer in indices(others):
                total = first
                for i in range(length):
                    total = totals[at(outer, i)] = combine(total, a[at(outer, i)])
            return [spelled(graph, a, [totals[index] for index in indices(a.shape)])]

        def line(outer: Index, arrays: list[Node]) -> list[Node]:
            def step(i: Node, values: list[Node]) -> list[Node]:
                total = combine(values[1], a[at(outer, i)])
                return [graph.store(values[0], flat(at(outer, i), a.shape), total), total]

            return graph.repeat(length, [*arrays, first], step)[:1]

        return [stored(for_each(graph, others, [graph.empty(a.dtype, math.prod(a.shape))], line)[0], a.shape)]

    return rule


_NAMES = {"sum": "add", "prod": "mul", "max": "max", "min": "min"}
REDUCTION_RULES: dict[str, Callable[..., list[Tensor]]] = {
    **{f"reduce_{name}": _reduction(op) for name, op in _NAMES.items() if name != "sum"},
    "reduce_sum": _sum,
    **{f"reduce_{op}": _reduction(op) for op in ("and", "or", "xor")},
    **{f"cum{name}": _cumulative(op) for name, op in _NAMES.items()},
    **{f"arg{op}": _position_of(op) for op in ("max", "min")},
}
