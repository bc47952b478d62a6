"""Builds the graph: pure operations on numbers and flat arrays, which are simplified and shared as they come.

| Operations | Meaning |
|---|---|
| `constant`, `table`, `input`, `empty` | A number; an array of constants; an argument; an array to be filled |
| `add` `sub` `mul` `div` `rem` `neg` `abs` `max` `min` | As in JAX. An integer divisor is never 0 or −1. |
| `floor` `ceil` `round` `rint` `sqrt` `copysign` `fma` | As in C |
| `product` | A `mul` that is rounded on its own, and never fused with a sum |
| `eq` `ne` `lt` `le` `select` `and` `or` `xor` `not` | Comparisons and logic |
| `shl` `lshr` `ashr` | Shifts, by less than the number of bits |
| `convert`, `bitcast`, `library` | Changes of type; a function of C's `math.h`, called lane by lane |
| `load`, `store` | An entry of an array; the array with one entry replaced |
| `repeat` `while` `when`, `carried` `counter` `result` | A `Region`, and the values inside and after it |

No operation can trap, so any of them may run in a lane that does not need it.
"""

import contextlib
import itertools
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any

import numpy as np

from .node import BOOL, INDEX, Node, Region, Unsuitable
from .simplify import bounds_of, converted, simplified

_COMMUTATIVE = {"add", "mul", "product", "max", "min", "and", "or", "xor", "eq", "ne"}
_COMPARISONS = {"eq", "ne", "lt", "le"}
_MOST_OPERATIONS = 400_000


class Graph:
    """`mask` is true in the lanes that need what is being built. `operations` and `loops` count it.

    A graph that `is_portable` leaves every elementary function to the C library.
    """

    def __init__(self, *, single_lane: bool = False, is_portable: bool = False) -> None:
        self.single_lane = single_lane
        self.is_portable = is_portable
        self.orders = itertools.count()
        self.operations = self.loops = 0
        self._known: dict[Any, Node] = {}
        self._answers: dict[Any, Node] = {}
        self._branches: dict[Any, list[Node]] = {}
        self.mask = self.constant(True, BOOL)

    def _shared(self, op: str, args: tuple[Node, ...], detail: Any, dtype: Any) -> Node:
        key = op, args, detail, dtype
        node = self._known.get(key)
        if node is None:
            node = self._known[key] = Node(self, op, args, detail, dtype, None)
            if dtype.kind in "iu":
                node.bounds = bounds_of(op, args, dtype)
            self.operations += 1
            if self.operations > _MOST_OPERATIONS:
                raise Unsuitable(f"it has more than {_MOST_OPERATIONS:,} operations")
        return node

    def constant(self, number: Any, dtype: Any) -> Node:
        if type(number) is not int:
            return self._constant(number, np.dtype(dtype))
        if (number, dtype) not in self._answers:  # Indices ask for the same few again and again.
            self._answers[number, dtype] = self._constant(number, np.dtype(dtype))
        return self._answers[number, dtype]

    def _constant(self, number: Any, dtype: np.dtype) -> Node:
        if type(number) is not dtype.type:
            with np.errstate(all="ignore"):
                number = np.asarray(number).astype(dtype)[()]
        key = number.tobytes(), dtype
        if key not in self._known:
            node = self._known[key] = Node(self, "constant", (), number, dtype, None)
            node.bounds = (int(number), int(number)) if dtype.kind in "iu" else None
        return self._known[key]

    def dropped(self, dtype: np.dtype) -> Node:
        """A product with a constant zero. It reads as zero, and vanishes from any sum."""
        if dtype not in self._known:
            is_float = dtype.kind == "f"
            zero = Node(self, "constant", (), dtype.type(0), dtype, None)
            self._known[dtype] = zero if is_float else self.constant(0, dtype)
        return self._known[dtype]

    def apply(self, op: str, *args: Node) -> Node:
        node = self._answers.get((op, args))
        if node is None:
            node = self._answers[op, args] = self._operation(op, args)
        return node

    def _operation(self, op: str, args: tuple[Node, ...]) -> Node:
        if op in _COMMUTATIVE:
            a, b = args
            if (a.op == "constant", a.order) > (b.op == "constant", b.order):
                args = b, a
        node = simplified(op, *args)
        dtype = BOOL if op in _COMPARISONS else args[-1].dtype
        return self._shared(op, args, None, dtype) if node is None else node

    def cast(self, op: str, node: Node, dtype: Any) -> Node:
        if node.dtype == dtype:
            return node
        if (op, node, dtype) not in self._answers:
            self._answers[op, node, dtype] = self._cast(op, node, np.dtype(dtype))
        return self._answers[op, node, dtype]

    def _cast(self, op: str, node: Node, dtype: np.dtype) -> Node:
        if not node.is_constant:
            return node.apply("ne", 0) if dtype == BOOL else self._shared(op, (node,), None, dtype)
        if node.dtype.kind == "f" and node is self.dropped(node.dtype):
            return self.dropped(dtype)
        number = converted(node.detail, dtype) if op == "convert" else node.detail.view(dtype)
        return self.constant(number, dtype)

    def library(self, name: str, *args: Node) -> Node:
        return self._shared("library", args, name, args[0].dtype)

    def input(self, position: int, dtype: np.dtype, size: int) -> Node:
        return Node(self, "input", (), position, dtype, size)

    def table(self, numbers: np.ndarray) -> Node:
        numbers = np.ascontiguousarray(numbers).ravel()
        key = "table", numbers.tobytes(), numbers.dtype
        return self._known.setdefault(key, Node(self, "table", (), numbers, numbers.dtype, numbers.size))

    def empty(self, dtype: np.dtype, size: int, contents: Sequence[Node] = ()) -> Node:
        """It stays in the loops in which its future `contents` change, so that it is filled in one place."""
        node = Node(self, "empty", (), None, dtype, size)
        for entry in contents:
            node.loops |= entry.loops
        return node

    def _inside(self, array: Node, index: Node | int) -> Node:
        """Every access passes through here, so none is out of bounds. A clip that cannot act drops out."""
        assert array.size
        return (index if isinstance(index, Node) else self.constant(index, INDEX)).clip(0, array.size - 1)

    def load(self, array: Node, index: Node | int) -> Node:
        index = self._inside(array, index)
        if array.op == "table" and index.is_constant:
            return self.constant(array.detail[index.detail], array.dtype)
        return self._shared("load", (array, index), None, array.dtype)

    def store(self, array: Node, index: Node | int, value: Node) -> Node:
        self.operations += 1
        return Node(self, "store", (array, self._inside(array, index), value), None, array.dtype, array.size)

    @contextlib.contextmanager
    def masked(self, mask: Node) -> Iterator[None]:
        outer, self.mask = self.mask, mask
        try:
            yield
        finally:
            self.mask = outer

    def repeat(
        self, length: int, first: Sequence[Node], body: Callable[[Node, list[Node]], Sequence[Node]]
    ) -> list[Node]:
        """Apply `body(counter, values)` `length` times."""
        if length <= 1:
            return list(body(self.constant(0, INDEX), list(first)) if length else first)
        counter = Node(self, "counter", (), None, INDEX, None)
        counter.bounds = 0, length - 1
        return self._loop("repeat", Region(counter=counter, length=length), first, partial(body, counter))

    def while_any(self, first: Sequence[Node], body: Callable[[list[Node]], Sequence[Node]]) -> list[Node]:
        """Apply `body(values)` as long as the first value is true in any lane."""
        return self._loop("while", Region(), first, body)

    def when(self, condition: Node, values: Sequence[Node], *, is_rare: bool = False) -> list[Node]:
        """`values` in the lanes where `condition` holds. If there is none, the work that only they need is skipped."""
        if condition.is_constant:
            return list(values)
        key = "when", condition, *values
        if key not in self._branches:  # Two equal branches would have their common work moved out of both.
            self._branches[key] = self._close(
                "when", Region(after=list(values), is_rare=is_rare), [condition]
            )
        return self._branches[key]

    def _loop(
        self, op: str, region: Region, first: Sequence[Node], body: Callable[[list[Node]], Sequence[Node]]
    ) -> list[Node]:
        self.loops += 1
        region.bit = 1 << self.loops
        region.before = [Node(self, "carried", (), (region, i), a.dtype, a.size) for i, a in enumerate(first)]
        for node in (*region.before, *([] if region.counter is None else [region.counter])):
            node.loops = region.bit
        region.after = list(body(region.before))
        return self._close(op, region, first)

    def _close(self, op: str, region: Region, args: Sequence[Node]) -> list[Node]:
        node = Node(self, op, tuple(args), region, None, None)
        for value in region.after:
            node.loops |= value.loops & ~region.bit

        def result(i: int, value: Node) -> Node:
            if op == "when" and value.is_constant:
                return value
            if op != "when" and value is region.before[i]:
                return args[i]
            return Node(self, "result", (node,), i, value.dtype, value.size)

        return [result(i, value) for i, value in enumerate(region.after)]
