"""JAX's arrays in terms of the graph.

A tensor is a formula from an index to a node. A small one is worked out for every index at once, which lets its
zeros drop out. A large one is evaluated inside a loop, so that the code does not grow with it.
"""

import itertools
import math
from collections.abc import Callable, Container, Iterator, Sequence
from typing import Any

import numpy as np

from .graph import Graph
from .node import INDEX, Node, Unsuitable

Position = int | Node
Index = tuple[Position, ...]
Shape = tuple[int, ...]

SMALL = 200
"""A tensor of up to this many entries is always spelled out, and a loop carries it in registers."""
# A larger one is spelled out too while that takes few operations, as for a sparse Jacobian.
_LARGEST_SPARSE, _MOST_SPARSE_OPERATIONS = 4096, 500
# A computed index chooses among this many values directly, and among more through memory.
_MOST_CHOICES = 4
_LONGEST_FORMULA = 24


def indices(shape: Sequence[int]) -> Iterator[tuple[int, ...]]:
    return itertools.product(*map(range, shape))


def flat(index: Sequence[Position], shape: Sequence[int]) -> Position:
    position: Position = 0
    for axis, i in enumerate(index):
        position = position + i * math.prod(shape[axis + 1 :])
    return position


def clip(i: Position, low: int, high: int) -> Position:
    return i.clip(low, high) if isinstance(i, Node) else min(max(i, low), high)


def as_position(node: Node, low: int, high: int) -> Position:
    """An integer of any type, clipped and made an index."""
    limits = np.iinfo(node.dtype)
    node = node.clip(max(low, limits.min), min(high, limits.max)).astype(INDEX)
    return int(node.detail) if node.is_constant else node


class Tensor:
    """`entries` has every value by its index, in a tensor that is spelled out.

    `depth` is 0 if the formula only reads what is there, and otherwise the length of its chain of operations.
    """

    def __init__(
        self,
        graph: Graph,
        shape: Sequence[int],
        dtype: np.dtype,
        formula: Callable[[Any], Node],
        depth: int = 0,
    ) -> None:
        self.graph, self.shape, self.dtype, self.size = graph, tuple(shape), dtype, math.prod(shape)
        if self.size > np.iinfo(INDEX).max:
            raise Unsuitable(f"it has an array of {self.size:,} entries")
        self.depth = depth
        self.entries: dict[Index, Node] | None = None
        self._formula = formula
        self._array: Node | None = None

    def __getitem__(self, index: Index) -> Node:
        if self.entries is None:
            return self._formula(index)
        if (entry := self.entries.get(index)) is not None:
            return entry
        index = tuple(int(i.detail) if isinstance(i, Node) and i.is_constant else i for i in index)
        computed = [axis for axis, i in enumerate(index) if isinstance(i, Node)]
        if not computed:
            return self.entries[index]
        if math.prod(self.shape[axis] for axis in computed) <= _MOST_CHOICES:
            return self._chosen(index, computed[0])
        if self.size > SMALL and not self.depth:
            return self._formula(index)
        return self.graph.load(self.array(), flat(index, self.shape))

    def _chosen(self, index: Any, axis: int) -> Node:
        choices = [self[(*index[:axis], i, *index[axis + 1 :])] for i in range(self.shape[axis])]
        value = choices[0]
        for i, choice in enumerate(choices[1:], 1):
            value = index[axis].apply("eq", i).select(choice, value)
        return value

    def nodes(self) -> list[Node]:
        return list(self.entries.values()) if self.entries else [self[i] for i in indices(self.shape)]

    def spell_out(self, most_operations: float = math.inf) -> "Tensor":
        """Evaluate the formula for every index, unless that takes too many operations."""
        graph, entries = self.graph, {}
        limit = graph.operations + most_operations
        for index in indices(self.shape):
            entries[index] = self._formula(index)
            if graph.operations > limit:
                return self
        self.entries = entries
        return self

    def array(self) -> Node:
        """The entries in memory, row by row."""
        if self._array is None:
            self._array = self.written_to(self.graph.empty(self.dtype, self.size), 0, alone=True)
        return self._array

    def written_to(self, array: Node, start: Position, *, alone: bool = False) -> Node:
        """`array` with the entries from `start` on. If they are `alone` in it, it may be replaced."""
        graph = self.graph
        if self.entries is None or (self.size > SMALL and not self.depth):
            store = lambda i, arrays: [graph.store(arrays[0], start + flat(i, self.shape), self._formula(i))]
            return for_each(graph, self.shape, [array], store)[0]
        pending = dict(enumerate(self.entries.values()))
        if alone:
            array = graph.empty(self.dtype, self.size, list(pending.values()))
            if 2 * sum(node.is_constant for node in pending.values()) > self.size:
                constants = [node.detail if node.is_constant else 0 for node in pending.values()]
                array = graph.table(np.array(constants, self.dtype))
                pending = {i: node for i, node in pending.items() if not node.is_constant}
        for i, node in pending.items():
            array = graph.store(array, start + i, node)
        return array

    def settled(self) -> "Tensor":
        """The same values, in a form that costs nothing to read many times."""
        if self.entries is not None or not self.depth:
            return self
        return stored(self.array(), self.shape)


def for_each(
    graph: Graph, shape: Sequence[int], values: list[Node], body: Callable[[Index, list[Node]], list[Node]]
) -> list[Node]:
    """Nested loops that apply `body(index, values)` for every index."""

    def nest(outer: Index, values: list[Node]) -> list[Node]:
        if len(outer) == len(shape):
            return body(outer, values)
        return graph.repeat(shape[len(outer)], values, lambda i, values: nest((*outer, i), values))

    return nest((), values)


def derived(
    graph: Graph,
    aval: Any,
    formula: Callable[[Any], Node],
    sources: Sequence[Tensor],
    *,
    is_view: bool = False,
) -> Tensor:
    """The tensor of `formula`, which reads `sources`. A view only rearranges their entries."""
    depth = max((source.depth for source in sources if source.size > SMALL), default=0) + (not is_view)
    tensor = Tensor(graph, aval.shape, aval.dtype, formula, depth)
    if tensor.size <= SMALL:
        return tensor.spell_out()
    if tensor.size <= _LARGEST_SPARSE and all(source.entries is not None for source in sources):
        tensor.spell_out(_MOST_SPARSE_OPERATIONS)
    return tensor.settled() if depth > _LONGEST_FORMULA else tensor


def stored(array: Node, shape: Sequence[int], start: Position | None = None) -> Tensor:
    """The whole of `array`, or its part from `start` on."""
    graph, offset = array.graph, 0 if start is None else start
    tensor = Tensor(graph, shape, array.dtype, lambda index: graph.load(array, offset + flat(index, shape)))
    tensor._array = array if start is None else None
    is_sparse = array.op == "table" and start is None and tensor.size <= _LARGEST_SPARSE
    is_sparse = is_sparse and np.count_nonzero(array.detail) <= _MOST_SPARSE_OPERATIONS
    return tensor.spell_out() if tensor.size <= SMALL or is_sparse else tensor


def spelled(graph: Graph, aval: Any, nodes: Sequence[Node]) -> Tensor:
    """From its entries, row by row."""
    entries = dict(zip(indices(aval.shape), nodes, strict=True))
    return Tensor(graph, aval.shape, aval.dtype, entries.__getitem__, depth=1).spell_out()


def scalar(node: Node) -> Tensor:
    return Tensor(node.graph, (), node.dtype, lambda _: node).spell_out()


def literal(graph: Graph, numbers: np.ndarray) -> Tensor:
    if numbers.size <= SMALL:
        return spelled(graph, numbers, [graph.constant(number, numbers.dtype) for number in numbers.flat])
    return stored(graph.table(numbers), numbers.shape)


def row(tensor: Tensor, i: Position) -> Tensor:
    """`tensor[i]`."""
    part = Tensor(
        tensor.graph, tensor.shape[1:], tensor.dtype, lambda index: tensor[(i, *index)], tensor.depth
    )
    return part.spell_out() if part.size <= SMALL or (tensor.entries and isinstance(i, int)) else part


def _is_array(tensors: Sequence[Tensor], in_memory: Container[int]) -> list[bool]:
    return [tensor.size > SMALL or (i in in_memory and tensor.size > 0) for i, tensor in enumerate(tensors)]


def flatten(tensors: Sequence[Tensor], in_memory: Container[int] = ()) -> list[Node]:
    """As a loop carries them: by their entries, or as arrays if they are large or their position is `in_memory`."""
    pairs = zip(tensors, _is_array(tensors, in_memory))
    return [node for tensor, is_array in pairs for node in ([tensor.array()] if is_array else tensor.nodes())]


def refill(
    templates: Sequence[Tensor], nodes: Sequence[Node], in_memory: Container[int] = ()
) -> list[Tensor]:
    """The inverse of `flatten`."""
    remaining = iter(nodes)
    return [
        stored(next(remaining), like.shape)
        if is_array
        else spelled(like.graph, like, list(itertools.islice(remaining, like.size)))
        for like, is_array in zip(templates, _is_array(templates, in_memory))
    ]
