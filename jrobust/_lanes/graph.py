"""A graph of scalar operations that drops zeros and ones and shares repeated work as it is built.

Each node stands for one number in every lane (a lane is one member of the batch). Whatever has no scalar
form stays a whole array and is computed by an ordinary JAX call.
"""

import itertools
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from jax import lax


class Unsuitable(Exception):
    """The program is better run as matrices."""


class Node:
    """One value. `depth` is that of the innermost loop it changes in, and `varying` whether lanes differ."""

    __slots__ = ("args", "depth", "detail", "dtype", "kind", "order", "shape", "varying")
    _created = itertools.count()

    def __init__(
        self, kind: str, args: Sequence["Node"], detail: Any, dtype: Any, shape: tuple[int, ...] = ()
    ) -> None:
        self.kind, self.args, self.detail, self.dtype, self.shape = kind, tuple(args), detail, dtype, shape
        self.depth: int = max((arg.depth for arg in args), default=0)
        self.varying: bool = any(arg.varying for arg in args)
        self.order = next(Node._created)

    def equals(self, number: float) -> bool:
        return self.kind == "constant" and self.detail == number


Value = Node | np.ndarray
"""A whole array, or a NumPy array of the nodes of its entries."""

# Operations that act entry by entry, with their NumPy twins for folding constants.
FOLDABLE: dict[str, Callable[..., Any]] = {
    "add": np.add, "sub": np.subtract, "mul": np.multiply, "neg": np.negative, "abs": np.abs,
    "max": np.maximum, "min": np.minimum, "sign": np.sign, "floor": np.floor, "sqrt": np.sqrt,
    "eq": np.equal, "ne": np.not_equal, "lt": np.less, "le": np.less_equal, "gt": np.greater,
    "ge": np.greater_equal, "and": np.bitwise_and, "or": np.bitwise_or, "xor": np.bitwise_xor,
    "not": np.invert, "is_finite": np.isfinite, "sin": np.sin, "cos": np.cos, "exp": np.exp,
    "log": np.log, "rem": np.fmod, "div": lambda a, b: np.trunc(a / b) if a.dtype.kind in "iu" else a / b,
}  # fmt: skip
UNFOLDED = (
    "tan", "asin", "acos", "atan", "atan2", "sinh", "cosh", "tanh", "asinh", "acosh", "atanh", "exp2",
    "expm1", "log1p", "logistic", "pow", "rsqrt", "cbrt", "erf", "erfc", "ceil", "clamp", "shift_left",
    "shift_right_logical", "shift_right_arithmetic",
)  # fmt: skip
SCALAR_OPERATIONS = {
    name: getattr(lax, f"bitwise_{name}" if name in ("and", "or", "xor", "not") else name)
    for name in (*FOLDABLE, *UNFOLDED)
} | {"select": lax.select}
_COMMUTATIVE = {"add", "mul", "max", "min", "and", "or", "xor", "eq", "ne"}
_BOOLEAN = {"eq", "ne", "lt", "le", "gt", "ge", "is_finite"}


class Graph:
    def __init__(self, max_operations: int) -> None:
        self._known: dict[Any, Node] = {}
        self.operations, self._max_operations = 0, max_operations

    def _node(self, kind: str, args: Sequence[Node], detail: Any, dtype: Any) -> Node:
        key = kind, *args, detail, dtype
        if key not in self._known:
            self._known[key] = Node(kind, args, detail, dtype)
            self.operations += kind != "entry"
            if self.operations > self._max_operations:
                raise Unsuitable("it has too many scalar operations to compile quickly")
        return self._known[key]

    def constant(self, number: Any, dtype: Any) -> Node:
        number = np.asarray(number).astype(dtype)[()]
        key = number.tobytes(), np.dtype(dtype)
        if key not in self._known:
            self._known[key] = Node("constant", (), number, np.dtype(dtype))
        return self._known[key]

    def placeholder(self, shape: tuple[int, ...], dtype: Any, depth: int, varying: bool) -> Node:
        node = Node("placeholder", (), None, dtype, shape)
        node.depth, node.varying = depth, varying
        return node

    def apply(self, name: str, *args: Node) -> Node:
        dtype = np.dtype(bool) if name in _BOOLEAN else args[1 if name == "select" else 0].dtype
        if name in FOLDABLE and all(arg.kind == "constant" for arg in args):
            with np.errstate(all="ignore"):
                return self.constant(FOLDABLE[name](*(arg.detail for arg in args)), dtype)
        if name in _COMMUTATIVE:
            args = tuple(sorted(args, key=lambda arg: (arg.kind == "constant", arg.order)))
        return self._simplified(name, *args) or self._node("scalar", args, name, dtype)

    def _simplified(self, name: str, first: Node, *rest: Node) -> Node | None:
        if name == "neg" and first.kind == "scalar" and first.detail == "neg":
            return first.args[0]
        if not rest:
            return None
        second = rest[0]
        if name == "select":
            if first.kind == "constant":
                return second if first.detail else rest[1]
            if second.kind == "scalar" and second.detail == "select" and second.args[2] is rest[1]:
                return self.apply("select", self.apply("and", first, second.args[0]), *second.args[1:])
            return second if second is rest[1] else None
        if name in ("add", "sub", "or") and second.equals(0) or name in ("mul", "div") and second.equals(1):
            return first
        if name in ("mul", "and") and second.equals(0):
            return second
        if name in ("and", "or") and second.dtype == bool and second.equals(1):
            return first if name == "and" else second
        if name == "mul" and second.equals(-1):
            return self.apply("neg", first)
        if name == "add" and second.kind == "scalar" and second.detail == "neg":
            return self.apply("sub", first, second.args[0])
        if name == "sub" and first.equals(0):
            return self.apply("neg", second)
        if name == "div" and first.equals(0):
            return first
        if name == "div" and first.dtype.kind == "f" and not first.equals(1) and second.depth < first.depth:
            # The reciprocal leaves the loop, and a product is far cheaper than a quotient.
            return self.apply("mul", first, self.apply("div", self.constant(1, first.dtype), second))
        return None

    def convert(self, node: Node, dtype: Any) -> Node:
        if node.kind == "constant":
            return self.constant(node.detail, dtype)
        return node if node.dtype == dtype else self._node("scalar", (node,), "convert", np.dtype(dtype))

    def entries(self, value: Value) -> np.ndarray:
        if isinstance(value, np.ndarray):
            return value
        nodes = np.empty(value.shape, object)
        for i in np.ndindex(value.shape):
            if value.kind == "array":
                nodes[i] = self.constant(value.detail[i], value.dtype)
            else:
                nodes[i] = self._node("entry", (value,), i, value.dtype) if i else value
        return nodes

    def whole(self, value: Value, dtype: Any) -> Node:
        if isinstance(value, Node):
            return value
        nodes: list[Node] = list(value.flat)
        if value.ndim == 0:
            return nodes[0]
        if all(node.kind == "constant" for node in nodes):
            numbers = np.array([node.detail for node in nodes], dtype).reshape(value.shape)
            return Node("array", (), numbers, dtype, value.shape)
        source = nodes[0].args[0] if nodes[0].kind == "entry" else None
        if source is not None and source.shape == value.shape and (self.entries(source) == value).all():
            return source
        key = "stack", *nodes, value.shape
        return self._known.setdefault(key, Node("stack", nodes, None, dtype, value.shape))


def is_constant(value: Value) -> bool:
    if isinstance(value, Node):
        return value.kind in ("constant", "array")
    return all(node.kind == "constant" for node in value.flat)


def numbers(graph: Graph, value: Value, dtype: Any) -> np.ndarray:
    """The numbers in a constant value."""
    return np.asarray(graph.whole(value, dtype).detail)


def flatten(values: Sequence[Value]) -> list[Node]:
    return [node for value in values for node in ([value] if isinstance(value, Node) else value.flat)]


def refill(template: Sequence[Value], nodes: Sequence[Node]) -> list[Value]:
    """The inverse of `flatten`."""
    remaining = iter(nodes)
    take = lambda like: np.array([next(remaining) for _ in like.flat], object).reshape(like.shape)
    return [next(remaining) if isinstance(like, Node) else take(like) for like in template]
