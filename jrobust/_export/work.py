"""A bound on the work of a printed function."""

from typing import NamedTuple

from .._lanes.schedule import REGIONS, Block, Schedule


class Work(NamedTuple):
    """A call takes at most `fixed` operations, and `per_pass` more for each pass through one of its `while` loops.

    An operation is one of arithmetic, a move of a number, or a call of the C library.
    """

    fixed: int
    per_pass: int
    while_loops: int


def work_of(schedule: Schedule) -> Work:
    loops = [node.detail for node in schedule.nodes if node.op == "while"]
    per_pass = max((_operations(schedule, loop) for loop in loops), default=0)
    return Work(_operations(schedule, None), per_pass, len(loops))


def _operations(schedule: Schedule, block: Block) -> int:
    """With every branch taken, and without the passes of the `while` loops inside."""
    storage = schedule.storage
    # Each value that a block leaves behind may be set aside and then moved.
    total = 1 + sum(2 * (end.size or 1) for end in schedule.ends(block))
    for node in schedule.blocks[block]:
        total += 1
        if node.op in REGIONS:
            total += sum(2 * (first.size or 1) for first in schedule.arguments(node))
            if node.op != "while":
                total += max(node.detail.length, 1) * _operations(schedule, node.detail)
        elif node.op == "empty" or (node.op == "store" and storage[node] is not storage[node.args[0]]):
            total += 2 * (node.size or 0)  # It is cleared, and may be copied into.
    return total
