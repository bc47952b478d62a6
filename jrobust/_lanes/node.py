"""The values of the graph. Each stands for one number, or one flat array, in every lane of a batch."""

import dataclasses
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np

if TYPE_CHECKING:
    from .graph import Graph

BOOL, INDEX = np.dtype(bool), np.dtype(np.int32)
Operand: TypeAlias = "Node | float"


class Unsuitable(Exception):
    """The program cannot be compiled. The text completes "because ..."."""


class Node:
    """The result of the operation `op` on `args`. Equal operations are one node, so `is` compares them.

    Attributes:
        size: The length of an array, or None for a number.
        loops: A bit for each loop in which the value changes.
        bounds: What an integer is known to lie within, ends included.
        order: Its place in the order of creation, which is after all that it depends on.
    """

    __slots__ = ("args", "bounds", "detail", "dtype", "graph", "loops", "op", "order", "size")

    def __init__(
        self, graph: "Graph", op: str, args: tuple["Node", ...], detail: Any, dtype: Any, size: int | None
    ) -> None:
        self.graph, self.op, self.args, self.detail = graph, op, args, detail
        self.dtype: np.dtype = dtype
        self.size = size
        self.order = next(graph.orders)
        self.bounds: tuple[int, int] | None = None
        self.loops = 0
        for arg in args:
            self.loops |= arg.loops

    @property
    def is_constant(self) -> bool:
        return self.op == "constant"

    def equals(self, number: float) -> bool:
        return self.op == "constant" and self.detail == number

    def like(self, other: Operand) -> "Node":
        """A plain number as a constant of this type."""
        return other if isinstance(other, Node) else self.graph.constant(other, self.dtype)

    def apply(self, op: str, *others: Operand) -> "Node":
        return self.graph.apply(op, self, *map(self.like, others))

    def select(self, chosen: Operand, otherwise: Operand) -> "Node":
        """`chosen` where this is true. One of the two must be a node, to give the type."""
        typed = chosen if isinstance(chosen, Node) else otherwise
        assert isinstance(typed, Node)
        return self.graph.apply("select", self, typed.like(chosen), typed.like(otherwise))

    def astype(self, dtype: Any) -> "Node":
        return self.graph.cast("convert", self, dtype)

    def view(self, dtype: Any) -> "Node":
        return self.graph.cast("bitcast", self, dtype)

    def clip(self, low: Operand, high: Operand) -> "Node":
        return self.apply("max", low).apply("min", high)

    def __add__(self, other: Operand) -> "Node":
        return self.apply("add", other)

    def __sub__(self, other: Operand) -> "Node":
        return self.apply("sub", other)

    def __mul__(self, other: Operand) -> "Node":
        return self.apply("mul", other)

    def __truediv__(self, other: Operand) -> "Node":
        return self.apply("div", other)

    def __mod__(self, other: Operand) -> "Node":
        return self.apply("rem", other)

    def __rsub__(self, other: Operand) -> "Node":
        return self.like(other) - self

    def __rtruediv__(self, other: Operand) -> "Node":
        return self.like(other) / self

    def __lt__(self, other: Operand) -> "Node":
        return self.apply("lt", other)

    def __le__(self, other: Operand) -> "Node":
        return self.apply("le", other)

    def __gt__(self, other: Operand) -> "Node":
        return self.like(other) < self

    def __ge__(self, other: Operand) -> "Node":
        return self.like(other) <= self

    def __and__(self, other: Operand) -> "Node":
        return self.apply("and", other)

    def __or__(self, other: Operand) -> "Node":
        return self.apply("or", other)

    def __xor__(self, other: Operand) -> "Node":
        return self.apply("xor", other)

    def __lshift__(self, other: Operand) -> "Node":
        return self.apply("shl", other)

    def __rshift__(self, other: Operand) -> "Node":
        return self.apply("ashr" if self.dtype.kind == "i" else "lshr", other)

    def __neg__(self) -> "Node":
        return self.apply("neg")

    def __abs__(self) -> "Node":
        return self.apply("abs")

    def __invert__(self) -> "Node":
        return self.apply("not")

    def __bool__(self) -> bool:
        raise TypeError("A node's value is unknown until it runs. Use `select`.")

    # Integers divide toward zero, which is all that an index needs.
    __radd__, __rmul__, __floordiv__ = __add__, __mul__, __truediv__


@dataclasses.dataclass(eq=False)
class Region:
    """The body of a `repeat`, a `while` or a `when`.

    A loop's `before` stand for the values that an iteration starts from, and its `after` are those that it
    ends with. A `repeat` runs `length` times. A `while` runs as long as its first value is true in any lane.
    A `when` runs once if its condition is true in any lane, and its `after` are otherwise meaningless.
    """

    bit: int = 0
    before: list[Node] = dataclasses.field(default_factory=list)
    after: list[Node] = dataclasses.field(default_factory=list)
    counter: Node | None = None
    length: int = 0
    is_rare: bool = False
