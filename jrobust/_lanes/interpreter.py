"""Reads a jaxpr into the graph. Inside loops, small arrays become their entries; the rest stays as it is."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jax.extend.core import Literal

from .emitter import Loop
from .expansions import EXPANSIONS, solve_linear
from .graph import Graph, Node, Unsuitable, Value, flatten, is_constant, numbers, refill
from .hints import is_vector_arithmetic
from .rules import apply_rule, choose, each

_CALLS = {
    "jit": "jaxpr", "pjit": "jaxpr", "closed_call": "call_jaxpr", "remat2": "jaxpr", "checkpoint": "jaxpr",
    "custom_jvp_call": "call_jaxpr", "custom_vjp_call": "call_jaxpr",
}  # fmt: skip
_VECTOR_OPERATIONS = {"add": "add", "add_any": "add", "sub": "sub", "mul": "mul"}
# Measured limits, past which compiling costs more than the entry-wise code saves.
_MAX_OPERATIONS, _MAX_UNROLLED, _MAX_PRODUCTS, _MAX_INTERRUPTIONS = 120_000, 7_000, 20_000, 60
_MAX_AXIS, _MAX_ENTRIES, _MAX_TRIPS, _MAX_CARRIED = 160, 4096, 16, 640
_MAX_UNROLLED_STANDALONE = 300


def _is_small(aval: Any) -> bool:
    is_real = isinstance(aval.dtype, np.dtype) and aval.dtype.kind in "biuf"
    return is_real and aval.size <= _MAX_ENTRIES and max(aval.shape, default=0) <= _MAX_AXIS


def _is_vector(value: Value) -> bool:
    return isinstance(value, Node) and value.kind in ("vector", "result") and value.shape != ()


class Interpreter:
    """With `standalone`, it takes apart what lies outside the loops too, and keeps the program short."""

    def __init__(self, *, standalone: bool = False) -> None:
        self.graph, self.depth, self._interruptions = Graph(_MAX_OPERATIONS), int(standalone), 0
        self._standalone, self._vector_depth = standalone, -1
        self._max_unrolled = _MAX_UNROLLED_STANDALONE if standalone else _MAX_UNROLLED

    def run(self, closed: Any, arguments: Sequence[Value]) -> list[Value]:
        jaxpr, consts = getattr(closed, "jaxpr", closed), getattr(closed, "consts", ())
        values: dict[Any, Value] = dict(zip(jaxpr.invars, arguments, strict=True))
        values |= {var: self._literal(const, var.aval) for var, const in zip(jaxpr.constvars, consts)}
        read = lambda var: self._literal(var.val, var.aval) if isinstance(var, Literal) else values[var]
        for equation in jaxpr.eqns:
            values.update(zip(equation.outvars, self._equation(equation, [read(v) for v in equation.invars])))
        return [read(var) for var in jaxpr.outvars]

    def _literal(self, constant: Any, aval: Any) -> Node:
        if not isinstance(aval.dtype, np.dtype):
            return Node("opaque", (), constant, aval.dtype, aval.shape)
        if aval.shape == ():
            return self.graph.constant(constant, aval.dtype)
        return Node("array", (), np.asarray(constant, aval.dtype), aval.dtype, aval.shape)

    def _equation(self, equation: Any, values: list[Value]) -> Sequence[Value]:
        name = equation.primitive.name
        if name in _CALLS:
            return self.run(equation.params[_CALLS[name]], values)
        if name == "cond" and (platforms := equation.params.get("branches_platforms")):
            on_cpu = next(i for i, names in enumerate(platforms) if names is None or "cpu" in names)
            return self.run(equation.params["branches"][on_cpu], values[1:])
        if name == "pure_callback":  # Lanes take both sides of a branch, and the call may be on one only.
            raise Unsuitable("it calls back to Python")
        if name == "scan":
            return self._scan(equation, values)
        if name == "while":
            return self._while(equation, values)
        if self._stays_whole(equation, values):
            operands = [self.graph.whole(v, var.aval.dtype) for v, var in zip(values, equation.invars)]
            aval = equation.outvars[0].aval
            return [Node("vector", operands, _VECTOR_OPERATIONS[name], aval.dtype, aval.shape)]
        small = all(_is_small(var.aval) for var in (*equation.invars, *equation.outvars))
        if small and equation.outvars and (self.depth or all(map(is_constant, values))):
            results = self._entrywise(equation, [self.graph.entries(value) for value in values])
            if results is not None:
                return results
        return self._whole_call(equation, values)

    def _stays_whole(self, equation: Any, values: list[Value]) -> bool:
        if equation.primitive.name not in _VECTOR_OPERATIONS or not equation.outvars[0].aval.shape:
            return False
        aval = equation.outvars[0].aval
        is_plain = all(
            v.aval.shape in ((), aval.shape) and v.aval.dtype == aval.dtype for v in equation.invars
        )
        follows = self.depth == self._vector_depth or any(map(_is_vector, values))
        return is_plain and follows and is_vector_arithmetic(equation)

    def _entrywise(self, equation: Any, arrays: list[np.ndarray]) -> Sequence[Value] | None:
        name, graph = equation.primitive.name, self.graph
        expansion = EXPANSIONS.get((name, equation.outvars[0].aval.dtype.name))
        if expansion is not None and not self._standalone and not all(map(is_constant, arrays)):
            jaxpr = _traced(expansion, *(var.aval.dtype for var in equation.invars))
            arrays = list(np.broadcast_arrays(*arrays))
            rows = [flatten(self.run(jaxpr, nodes)) for nodes in zip(*(array.flat for array in arrays))]
            return [refill(arrays[:1], [row[i] for row in rows])[0] for i in range(len(equation.outvars))]
        if name == "cond":
            branches = [self.run(branch, arrays[1:]) for branch in equation.params["branches"]]
            return [choose(graph, arrays[0], list(map(graph.entries, cases))) for cases in zip(*branches)]
        if name == "custom_linear_solve":
            return self._linear_solve(equation, arrays)
        if name == "dot_general" and arrays[0].size * arrays[1].size > 0:
            summed = np.prod([arrays[0].shape[axis] for axis in equation.params["dimension_numbers"][0][0]])
            if equation.outvars[0].aval.size * summed > _MAX_PRODUCTS:
                raise Unsuitable("its matrix products are large")
        return apply_rule(graph, equation, arrays)

    def _linear_solve(self, equation: Any, arrays: list[np.ndarray]) -> list[Value] | None:
        """Read the matrix off its action on unit vectors, and eliminate."""
        lengths, matvec = equation.params["const_lengths"], equation.params["jaxprs"].matvec
        b, dtype = arrays[-1], equation.outvars[0].aval.dtype
        if len(arrays) != sum(lengths) + 1 or len(equation.outvars) != 1 or not 0 < b.size <= _MAX_AXIS:
            return None
        columns = []
        for unit in np.eye(b.size):
            vector = each(lambda number: self.graph.constant(number, dtype), unit.reshape(b.shape))
            columns.append(self.graph.entries(self.run(matvec, [*arrays[: lengths.matvec], vector])[0]).flat)
        return refill([b], solve_linear(self.graph, [list(row) for row in zip(*columns, b.flat)]))

    def _whole_call(self, equation: Any, values: list[Value]) -> list[Node]:
        primitive = equation.primitive

        def call(*arrays: Any) -> Sequence[Any]:
            results = primitive.bind(*arrays, **primitive.get_bind_params(equation.params))
            return results if primitive.multiple_results else [results]

        if self._standalone and all(map(is_constant, values)):
            with jax.ensure_compile_time_eval():
                results = call(
                    *(numbers(self.graph, v, var.aval.dtype) for v, var in zip(values, equation.invars))
                )
            return [self._literal(result, var.aval) for result, var in zip(results, equation.outvars)]
        node = Node(
            "call",
            [self.graph.whole(v, var.aval.dtype) for v, var in zip(values, equation.invars)],
            call,
            None,
        )
        if primitive.name == "unvmap_any":  # One answer for all lanes, so that a branch on it can be skipped.
            node.varying = False
        # Results that nothing uses, such as the LU factors behind a solve, interrupt nothing.
        if primitive.name not in ("lu", "platform_index"):
            self._note_interruption(node)
        return [
            Node("result", (node,), i, v.aval.dtype, v.aval.shape) for i, v in enumerate(equation.outvars)
        ]

    def _note_interruption(self, node: Node) -> None:
        """A whole call or a loop that cannot leave the current loop cuts its kernel in two."""
        self._interruptions += node.depth == self.depth > 0
        if self._interruptions > _MAX_INTERRUPTIONS:
            raise Unsuitable("too much of it has no scalar form")

    def _spread(self, values: Sequence[Value], variables: Sequence[Any], whole: bool = False) -> list[Value]:
        """Small arrays as their entries and the others whole, which is how loops carry them."""
        return [
            self.graph.entries(value)
            if _is_small(var.aval) and not whole
            else self.graph.whole(value, var.aval.dtype)
            for value, var in zip(values, variables, strict=True)
        ]

    def _enter_loop(self, carried: Sequence[Value]) -> list[Node]:
        if len(flatten(carried)) > _MAX_CARRIED:
            raise Unsuitable("a loop carries too many numbers")
        self.depth += 1
        return [self.graph.placeholder(node.shape, node.dtype, self.depth, True) for node in flatten(carried)]

    def _leave_loop(self, loop: Loop, operands: Sequence[Node], results: Sequence[Any]) -> list[Node]:
        self.depth -= 1
        node = Node("loop", [*operands, *loop.invariants(self.depth)], loop, None)
        node.varying = True
        self._note_interruption(node)
        return [Node("result", (node,), i, like.dtype, like.shape) for i, like in enumerate(results)]

    def _scan(self, equation: Any, values: list[Value]) -> Sequence[Value]:
        body, length, reverse = (equation.params[name] for name in ("jaxpr", "length", "reverse"))
        # JAX versions describe the groups of operands differently, but the ranks always tell them apart.
        stacked = lambda outer, inner: sum(v.aval.ndim > a.ndim for v, a in zip(outer, inner, strict=True))
        n_xs, n_ys = stacked(equation.invars, body.in_avals), stacked(equation.outvars, body.out_avals)
        n_carry, first_x = len(equation.outvars) - n_ys, len(values) - n_xs
        consts, carry, xs = values[: first_x - n_carry], values[first_x - n_carry : first_x], values[first_x:]
        y_avals = [var.aval for var in equation.outvars[n_carry:]]

        small = all(_is_small(var.aval) for var in (*equation.invars[first_x:], *equation.outvars[n_carry:]))
        if self.depth and small and 0 < length <= _MAX_TRIPS:
            unrolled = self._unrolled(body, consts, carry, xs, range(length)[:: -1 if reverse else 1])
            if unrolled is not None:
                return unrolled

        as_vectors = not self._standalone and any(map(is_vector_arithmetic, body.jaxpr.eqns))
        carry = self._spread(carry, equation.outvars[:n_carry], as_vectors)
        xs = [self.graph.whole(x, var.aval.dtype) for x, var in zip(xs, equation.invars[first_x:])]
        before = self._enter_loop(carry)
        rows = [self.graph.placeholder(x.shape[1:], x.dtype, self.depth, x.varying) for x in xs]
        outer, self._vector_depth = self._vector_depth, self.depth if as_vectors else -1
        results = self.run(body, [*consts, *refill(carry, before), *rows])
        self._vector_depth = outer
        after = flatten(self._spread(results[:n_carry], equation.outvars[:n_carry], as_vectors))
        ys = [self.graph.whole(y, aval.dtype) for y, aval in zip(results[n_carry:], y_avals)]
        loop = Loop(before, after, rows, ys, length, reverse)
        nodes = self._leave_loop(loop, [*flatten(carry), *xs], [*before, *y_avals])
        return [*refill(carry, nodes), *nodes[len(before) :]]

    def _unrolled(
        self, body: Any, consts: list[Value], carry: list[Value], xs: list[Value], order: range
    ) -> list[Value] | None:
        n_carry, rows, start = len(carry), {}, self.graph.operations
        interruptions = self._interruptions
        for i in order:
            results = self.run(body, [*consts, *carry, *(self.graph.entries(x)[i, ...] for x in xs)])
            carry, rows[i] = results[:n_carry], [self.graph.entries(y) for y in results[n_carry:]]
            if len(order) > 1 and self._interruptions > interruptions:
                self._interruptions = interruptions
                return None
            if len(rows) == 2 and (self.graph.operations - start) * len(order) > 2 * self._max_unrolled:
                return None
        return [*carry, *(np.stack(column) for column in zip(*(rows[i] for i in sorted(rows))))]

    def _while(self, equation: Any, values: list[Value]) -> Sequence[Value]:
        """Loop while any lane goes on, and hold the lanes that have finished."""
        params = equation.params
        n_cond, n_consts = params["cond_nconsts"], params["cond_nconsts"] + params["body_nconsts"]
        goes_on = lambda carry: flatten(self.run(params["cond_jaxpr"], [*values[:n_cond], *carry]))
        carry = self._spread(values[n_consts:], equation.outvars)
        first = [*goes_on(carry), *flatten(carry)]
        active, *before = self._enter_loop(first)
        moved = self.run(params["body_jaxpr"], [*values[n_cond:n_consts], *refill(carry, before)])
        after = [
            self._hold(active, new, old)
            for new, old in zip(flatten(self._spread(moved, equation.outvars)), before)
        ]
        loop = Loop([active, *before], [*goes_on(refill(carry, after)), *after])
        return refill(carry, self._leave_loop(loop, first, first)[1:])

    def _hold(self, active: Node, new: Node, old: Node) -> Node:
        if new is old or (new.shape == () and isinstance(new.dtype, np.dtype)):
            return self.graph.apply("select", active, new, old)
        call = Node("call", (active, new, old), lambda *operands: [jax.lax.select(*operands)], None)
        return Node("result", (call,), 0, new.dtype, new.shape)


@functools.cache
def _traced(expansion: Callable[..., object], *dtypes: np.dtype) -> Any:
    return jax.make_jaxpr(expansion)(*(jax.ShapeDtypeStruct((), dtype) for dtype in dtypes))
