"""Turns the graph back into JAX operations on arrays whose last axis is the lane."""

import dataclasses
from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from .graph import SCALAR_OPERATIONS, Node
from .kernel import fused, kernels_work
from .pieces import pieces

Known = dict[Node, Any]
_LEAST_FUSED, _MOST_LOOSE = 12, 2


@dataclasses.dataclass
class Loop:
    """A scan, or with no `length` a loop that runs while its first carried value is true in any lane."""

    before: list[Node]
    after: list[Node]
    rows: Sequence[Node] = ()
    ys: Sequence[Node] = ()
    length: int | None = None
    reverse: bool = False

    def invariants(self, outer_depth: int) -> list[Node]:
        """What the body uses but does not change, to be computed once outside it."""
        # Reading an entry is free inside a kernel, but outside it would be compiled as a kernel of its own.
        is_outside = lambda node: node.depth <= outer_depth and node.kind != "entry"
        reached = reachable([*self.after, *self.ys], is_outside)
        return [node for node in reached if is_outside(node) and node.kind != "constant"]


def reachable(roots: Iterable[Node], stop_at: Callable[[Node], bool]) -> list[Node]:
    """The roots and all they depend on, each after its arguments."""
    seen, pending = set(), list(roots)
    while pending:
        node = pending.pop()
        if node not in seen:
            seen.add(node)
            if not stop_at(node):
                pending.extend(node.args)
    return sorted(seen, key=lambda node: node.order)


class Emitter:
    def __init__(self, lanes: int, *, kernels: bool = True) -> None:
        self.lanes, self._kernels = lanes, kernels

    def evaluate(self, roots: Sequence[Node], known: Known) -> list[Array]:
        """The values of `roots`, each with a lane axis."""
        known = dict(known)
        nodes = [node for node in reachable(roots, known.__contains__) if node not in known]
        # Scalar operations fuse into one kernel, until something else needs one of their results.
        is_fused = lambda node: node.kind == "scalar" and node.varying and node not in known
        phase: dict[Node, int] = {}
        groups = defaultdict(list)
        for node in nodes:
            waits = (phase.get(arg, 0) + (is_fused(arg) and not is_fused(node)) for arg in node.args)
            phase[node] = max(waits, default=0)
            groups[phase[node], is_fused(node)].append(node)
        exported = set(roots) | {
            arg for node in nodes for arg in node.args if not is_fused(node) or phase.get(arg) != phase[node]
        }
        for (_, fuse), group in sorted(groups.items()):
            if fuse and self._kernels and len(group) >= _LEAST_FUSED and kernels_work():
                for piece, outputs in pieces(group, exported):
                    known |= self._kernel(piece, outputs, known)
            else:
                for node in group:
                    known[node] = self._emit(node, known)
        return [self._in_lanes(root, known) for root in roots]

    def _in_lanes(self, node: Node, known: Known) -> Array:
        if node.varying:
            return known[node]
        return lax.broadcast_in_dim(known[node], (*node.shape, self.lanes), range(len(node.shape)))

    def _kernel(self, group: list[Node], outputs: list[Node], known: Known) -> Known:
        members = set(group)
        used = list(dict.fromkeys(arg for node in group for arg in node.args if arg not in members))
        inputs = [node for node in used if node.kind != "constant"]

        def program(*scalars: Array) -> list[Array]:
            local = {node: node.detail for node in used} | dict(zip(inputs, scalars))
            for node in group:
                local[node] = _scalar(node, [local[arg] for arg in node.args])
            return [local[node] for node in outputs]

        operands = [jnp.asarray(known[node]) for node in inputs]
        return dict(zip(outputs, fused(program, operands, [node.dtype for node in outputs], self.lanes)))

    def _emit(self, node: Node, known: Known) -> Any:
        args = [known[arg] for arg in node.args]
        alike = lambda: [self._in_lanes(arg, known) for arg in node.args] if node.varying else args
        match node.kind:
            case "scalar":
                return _scalar(node, alike())
            case "vector":
                full = (*node.shape, self.lanes) if node.varying else node.shape
                axes = lambda arg: [*range(len(arg.shape)), *[len(node.shape)] * arg.varying]
                return _scalar(node, [lax.broadcast_in_dim(known[a], full, axes(a)) for a in node.args])
            case "entry":
                start, rank = node.detail, len(node.detail)
                lanes = (self.lanes,) if node.varying else ()
                piece = lax.slice(
                    args[0], (*start, 0)[: rank + len(lanes)], (*(i + 1 for i in start), *lanes)
                )
                return lax.reshape(piece, lanes)
            case "stack":
                return jnp.stack(alike()).reshape(*node.shape, *((self.lanes,) if node.varying else ()))
            case "result":
                return args[0][node.detail]
            case "call" if node.varying:
                return jax.vmap(node.detail, [-1 if arg.varying else None for arg in node.args], -1)(*args)
            case "call":
                return node.detail(*args)
            case "loop":
                return self._loop(node, known)
            case _:
                return node.detail

    def _loop(self, node: Node, known: Known) -> list[Array]:
        loop: Loop = node.detail
        n_carry = len(loop.before)
        bundle = _Bundle(node.args[:n_carry] if self.lanes > 1 else ())
        first = bundle.pack([self._in_lanes(arg, known) for arg in node.args[:n_carry]])

        def body(carry: Any, rows: Sequence[Array] = ()) -> tuple[Any, list[Array]]:
            inside = known | dict(zip(loop.before, bundle.unpack(carry))) | dict(zip(loop.rows, rows))
            values = self.evaluate([*loop.after, *loop.ys], inside)
            return bundle.pack(values[:n_carry]), values[n_carry:]

        if loop.length is None:
            goes_on = lambda carry: bundle.unpack(carry)[0].any()
            return bundle.unpack(lax.while_loop(goes_on, lambda carry: body(carry)[0], first))
        xs = [known[arg] for arg in node.args[n_carry : n_carry + len(loop.rows)]]
        last, ys = lax.scan(body, first, xs, loop.length, loop.reverse)
        return [*bundle.unpack(last), *ys]


class _Bundle:
    """Carries a loop's floats as the rows of one array. XLA would copy each apart, on any free thread."""

    def __init__(self, initial: Sequence[Node]) -> None:
        is_float = lambda node: node.shape == () and node.dtype in (np.float32, np.float64)
        floats = [i for i, node in enumerate(initial) if is_float(node)]
        floats = [i for i in floats if initial[i].dtype == initial[floats[0]].dtype]
        # The rows of an enclosing loop's bundle pass in and out without a copy, if no others join them.
        inherited = [i for i in floats if initial[i].kind == "placeholder"]
        rows = inherited if len(floats) - len(inherited) <= _MOST_LOOSE < len(inherited) else floats
        self.rows = {i: row for row, i in enumerate(rows)}

    def pack(self, values: list[Array]) -> tuple[Array | None, dict[int, Array]]:
        stacked = lax.concatenate([values[i][None] for i in self.rows], 0) if self.rows else None
        return stacked, {i: value for i, value in enumerate(values) if i not in self.rows}

    def unpack(self, packed: Any) -> list[Array]:
        stacked, others = packed
        values = others | {i: lax.index_in_dim(stacked, row, keepdims=False) for i, row in self.rows.items()}
        return [values[i] for i in range(len(values))]


def _scalar(node: Node, args: list[Any]) -> Array:
    if node.detail == "convert":
        return lax.convert_element_type(args[0], node.dtype)
    return SCALAR_OPERATIONS[node.detail](*args)
