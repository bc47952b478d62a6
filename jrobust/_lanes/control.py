"""Loops and branches. Lanes run in step, so one that has finished, or took another branch, is masked."""

import math
from collections.abc import Callable, Sequence
from typing import Any

from jax.extend.core import jaxprs_in_params

from .elementwise import each
from .graph import Graph
from .node import Node
from .tensor import SMALL, Tensor, flatten, refill, row, scalar, stored
from .views import VIEW_RULES

Run = Callable[[Any, Sequence[Tensor]], list[Tensor]]
"""Reads a jaxpr into the graph."""

_MOST_TRIPS, _MOST_UNROLLED = 32, 1000
# Testing whether any lane needs a branch costs about this many operations.
_LEAST_SKIPPED = 40


def _settled(tensors: Sequence[Tensor]) -> list[Tensor]:
    return [tensor.settled() for tensor in tensors]


def _choose(condition: Node, chosen: Sequence[Tensor], otherwise: Sequence[Tensor]) -> list[Tensor]:
    pick = lambda a, b: a if a is b else each(Node.select, a, scalar(condition), a, b)
    return [pick(a, b) for a, b in zip(chosen, otherwise, strict=True)]


def cond(run: Run, graph: Graph, which: Tensor, *operands: Tensor, branches: Any) -> list[Tensor]:
    index, results = which[()].clip(0, len(branches) - 1), None
    if index.is_constant:
        return run(branches[int(index.detail)], operands)
    for i, branch in enumerate(branches):
        taken, operations, loops = index.apply("eq", i), graph.operations, graph.loops
        with graph.masked(graph.mask & taken):
            values = run(branch, operands)
            if graph.loops > loops or graph.operations - operations > _LEAST_SKIPPED:
                values = refill(values, graph.when(graph.mask, flatten(values)))
        results = values if results is None else _choose(taken, values, results)
    assert results is not None
    return results


def while_loop(
    run: Run,
    graph: Graph,
    *operands: Tensor,
    cond_jaxpr: Any,
    body_jaxpr: Any,
    cond_nconsts: int,
    body_nconsts: int,
) -> list[Tensor]:
    n_constants = cond_nconsts + body_nconsts
    constants, first = _settled(operands[:n_constants]), _settled(operands[n_constants:])

    def goes_on(values: Sequence[Tensor]) -> Node:
        return graph.mask & run(cond_jaxpr, [*constants[:cond_nconsts], *values])[0][()]

    def body(nodes: list[Node]) -> list[Node]:
        active, before = nodes[0], refill(first, nodes[1:])
        # Even a single lane has a mask, or a loop inside could move out of this one, and run when it should not.
        with graph.masked(active):
            after = _settled(run(body_jaxpr, [*constants[cond_nconsts:], *before]))
            return [goes_on(after), *flatten(after if graph.single_lane else _choose(active, after, before))]

    return refill(first, graph.while_any([goes_on(first), *flatten(first)], body)[1:])


def scan(
    run: Run, graph: Graph, avals: Any, *operands: Tensor, jaxpr: Any, length: int, reverse: bool
) -> list[Tensor]:
    # JAX versions describe the groups of operands differently, but the ranks always tell them apart.
    stacked = lambda outer, inner: sum(len(a.shape) > len(b.shape) for a, b in zip(outer, inner, strict=True))
    n_carried = len(avals) - stacked(avals, jaxpr.out_avals)
    first_x = len(operands) - stacked(operands, jaxpr.in_avals)
    constants, first = _settled(operands[: first_x - n_carried]), operands[first_x - n_carried : first_x]
    xs, y_avals = operands[first_x:], avals[n_carried:]

    def iteration(count: Any, carried: Sequence[Tensor]) -> tuple[Any, list[Tensor], list[Tensor]]:
        i = length - 1 - count if reverse else count
        results = run(jaxpr, [*constants, *carried, *(row(x, i) for x in xs)])
        return i, results[:n_carried], results[n_carried:]

    if length == 1 or (1 < length <= _MOST_TRIPS and not _has_while(jaxpr.jaxpr)):
        unrolled = _unrolled(graph, iteration, length, first, y_avals)
        if unrolled is not None:
            return unrolled

    # What is written at a computed index has to be in memory, so it had better stay there.
    in_memory = [i for i in range(n_carried) if _is_written(jaxpr.jaxpr, len(constants) + i)]

    def body(count: Node, nodes: list[Node]) -> list[Node]:
        i, carried, ys = iteration(count, refill(first, nodes[len(y_avals) :], in_memory))
        return [
            *(y.written_to(array, i * y.size) for y, array in zip(ys, nodes)),
            *flatten(carried, in_memory),
        ]

    arrays = [graph.empty(aval.dtype, math.prod(aval.shape)) for aval in y_avals]
    last = graph.repeat(length, [*arrays, *flatten(first, in_memory)], body)
    ys = [stored(array, aval.shape) for array, aval in zip(last, y_avals)]
    return [*refill(first, last[len(arrays) :], in_memory), *ys]


def _unrolled(
    graph: Graph, iteration: Callable[..., Any], length: int, carried: Sequence[Tensor], y_avals: Any
) -> list[Tensor] | None:
    """None as soon as the code promises to be long, or holds loops of its own."""
    operations, loops, rows = graph.operations, graph.loops, {}
    for count in range(length):
        i, carried, rows[i] = iteration(count, carried)
        projected = (graph.operations - operations) * length / (count + 1)
        is_large = graph.loops > loops or any(t.entries is None and t.size > SMALL for t in carried)
        if length > 1 and (projected > _MOST_UNROLLED or is_large):
            return None
    columns = zip(*(rows[i] for i in range(length)))
    return [*carried, *(VIEW_RULES["stack"](graph, [a], *ys, axis=0)[0] for a, ys in zip(y_avals, columns))]


def _is_written(jaxpr: Any, position: int) -> bool:
    readers = ((e, i) for e in jaxpr.eqns for i, var in enumerate(e.invars) if var is jaxpr.invars[position])
    return any(
        _is_written(e.params["jaxpr"].jaxpr, i)
        if e.primitive.name == "jit"
        else (e.primitive.name, i) == ("dynamic_update_slice", 0)
        for e, i in readers
    )


def _has_while(jaxpr: Any) -> bool:
    return any(
        e.primitive.name == "while" or any(map(_has_while, jaxprs_in_params(e.params))) for e in jaxpr.eqns
    )
