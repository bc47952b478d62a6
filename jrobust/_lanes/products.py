"""Matrix products: spelled out while they are small or sparse, and loops over tiles otherwise."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from .elementwise import SCALAR_RULES
from .graph import Graph
from .node import Node
from .tensor import Position, Tensor, clip, derived, flat, for_each, indices, spelled, stored
from .views import unflatten

_MOST_SPELLED, _MOST_IN_SPARSE_LOOP = 1500, 600
_LARGEST_SPELLED = 10_000
# Twelve sums and their operands fill the sixteen vector registers of AVX2.
_TILE_ROWS, _TILE_SUMS = 3, 12
_add, _multiply = SCALAR_RULES["add_any"], SCALAR_RULES["mul"]


class _Factor:
    """An operand as a stack of matrices: `factor(batch, free, summed)`."""

    def __init__(self, tensor: Tensor, summed: Sequence[int], batch: Sequence[int], dtype: np.dtype) -> None:
        free = [axis for axis in range(len(tensor.shape)) if axis not in (*summed, *batch)]
        self._tensor, self._dtype = tensor.settled(), dtype
        self._groups = [[tensor.shape[axis] for axis in axes] for axes in (batch, free, summed)]
        self._order = np.argsort([*batch, *free, *summed]).tolist()
        self.shape = tuple(map(math.prod, self._groups))

    def __call__(self, *index: Position) -> Node:
        parts = [i for position, sizes in zip(index, self._groups) for i in unflatten(position, sizes)]
        return self._tensor[tuple(parts[k] for k in self._order)].astype(self._dtype)

    @functools.cached_property
    def rows(self) -> dict[tuple[int, ...], dict[int, Node]] | None:
        """The entries that are not zero, if the operand is spelled out."""
        if self._tensor.entries is None:
            return None
        row = lambda index: ((k, self(*index, k)) for k in range(self.shape[2]))
        return {index: {k: a for k, a in row(index) if not a.equals(0)} for index in indices(self.shape[:2])}

    @property
    def count(self) -> float:
        return math.inf if self.rows is None else sum(map(len, self.rows.values()))


def dot_general(graph: Graph, avals: Any, a: Tensor, b: Tensor, *, dimension_numbers: Any) -> list[Tensor]:
    (aval,), (summed, batch) = avals, dimension_numbers
    left, right = (_Factor(*parts, aval.dtype) for parts in zip((a, b), summed, batch))
    shape = (*left.shape[:2], right.shape[1])
    total = lambda pairs: functools.reduce(
        _add, (_multiply(*pair) for pair in pairs), graph.dropped(aval.dtype)
    )

    if not a.size or not b.size:
        return [derived(graph, aval, lambda _: total([]), [], is_view=True)]
    if left.rows is not None and right.rows is not None and math.prod(shape) <= _LARGEST_SPELLED:
        pairs = [(left.rows[n, i], right.rows[n, j]) for n, i, j in indices(shape)]
        if sum(len(row.keys() & column.keys()) for row, column in pairs) <= _MOST_SPELLED:
            sums = [total((x, column[k]) for k, x in row.items() if k in column) for row, column in pairs]
            return [spelled(graph, aval, sums)]

    array = graph.empty(aval.dtype, math.prod(shape))
    if min(left.count, right.count) > _MOST_IN_SPARSE_LOOP or min(shape[1:]) == 1:
        array = _tiled(array, left, right)
    elif left.count <= right.count:
        array = _sparse(array, left, right, total, lambda n, i, j: flat((n, i, j), shape))
    else:
        array = _sparse(array, right, left, total, lambda n, j, i: flat((n, i, j), shape))
    return [stored(array, aval.shape)]


def _sparse(
    array: Node,
    sparse: _Factor,
    dense: _Factor,
    total: Callable[..., Node],
    position: Callable[..., Position],
) -> Node:
    """A loop over the dense factor, around the spelled-out product with the sparse one."""
    graph, rows = array.graph, sparse.rows or {}

    def column(j: Node, arrays: list[Node]) -> list[Node]:
        (array,) = arrays
        for (n, i), row in rows.items():
            array = graph.store(array, position(n, i, j), total((a, dense(n, j, k)) for k, a in row.items()))
        return [array]

    return graph.repeat(dense.shape[1], [array], column)[0]


def _tiled(array: Node, left: _Factor, right: _Factor) -> Node:
    """Each tile's sums stay in registers. The last tiles overlap the ones before, so that all are whole."""
    graph, (batches, rows, length), columns = array.graph, left.shape, right.shape[1]
    width = min(columns, _TILE_SUMS // min(rows, _TILE_ROWS))
    height = min(rows, _TILE_SUMS // width)

    def tile(index: Any, arrays: list[Node]) -> list[Node]:
        n, top, start = index[0], clip(index[1] * height, 0, rows - height), index[2] * width
        cells = [(top + i, clip(start, 0, columns - width) + j) for i, j in indices((height, width))]
        step = lambda k, sums: [
            _add(so_far, _multiply(left(n, i, k), right(n, j, k))) for so_far, (i, j) in zip(sums, cells)
        ]
        sums = graph.repeat(length, [graph.dropped(array.dtype)] * len(cells), step)
        for (i, j), value in zip(cells, sums):
            arrays = [graph.store(arrays[0], flat((n, i, j), (batches, rows, columns)), value)]
        return arrays

    return for_each(graph, (batches, math.ceil(rows / height), math.ceil(columns / width)), [array], tile)[0]
