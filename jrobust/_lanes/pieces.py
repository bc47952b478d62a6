"""Cut a long run of scalar operations into kernels of a size that XLA compiles well."""

from collections.abc import Iterator

import numpy as np

from .graph import Node

# XLA cuts a body of about 4,000 operations into functions that recompute what they share. LLVM stops
# vectorising a loop that touches about 250 arrays, and a kernel writes as many as it reads.
_MOST_OPERATIONS, _MOST_CROSSING = 2800, 122

Piece = tuple[list[Node], list[Node]]
"""The operations of a kernel, and those among them whose values leave it."""


def pieces(group: list[Node], exported: set[Node]) -> list[Piece]:
    as_written = list(_cut(group, exported))
    if len(as_written) <= 2:
        return as_written
    return min(as_written, list(_cut(_by_result(group, exported), exported)), key=len)


def _by_result(group: list[Node], exported: set[Node]) -> list[Node]:
    """The same operations, finishing each result before the next, so that fewer values are alive at once."""
    waiting, ordered = set(group), []
    stack = [node for node in reversed(group) if node in exported]
    while stack:
        if needed := [arg for arg in stack[-1].args if arg in waiting]:
            stack.append(needed[0])
        elif (node := stack.pop()) in waiting:
            waiting.remove(node)
            ordered.append(node)
    return ordered


def _cut(group: list[Node], exported: set[Node]) -> Iterator[Piece]:
    last_use = {arg: i for i, node in enumerate(group) for arg in node.args}
    change = np.zeros(len(group) + 2, int)
    for i, node in enumerate(group):
        change[i + 1] += 1
        change[last_use.get(node, i) + 1] -= 1
    alive, start = np.cumsum(change), 0
    while start < len(group):
        end = _furthest_end(group, start, last_use, exported)
        if end < len(group):
            earliest = end - (end - start) // 3
            end = earliest + int(np.argmin(alive[earliest : end + 1]))
        piece, start = group[start:end], end
        yield piece, [node for node in piece if node in exported or last_use.get(node, 0) >= end]


def _furthest_end(group: list[Node], start: int, last_use: dict[Node, int], exported: set[Node]) -> int:
    inside, inputs, outputs, furthest = set(), set(), set(), start + 1
    for i, node in enumerate(group[start : start + _MOST_OPERATIONS], start):
        inputs.update(arg for arg in node.args if arg not in inside and arg.kind != "constant")
        outputs.difference_update(arg for arg in node.args if last_use[arg] == i and arg not in exported)
        inside.add(node)
        outputs.add(node)
        if len(inputs) > _MOST_CROSSING:
            break
        if len(outputs) <= _MOST_CROSSING:
            furthest = i + 1
    return furthest
