"""The members of the C struct: one for each leaf of a stream's state, and of what its last step reported."""

from typing import Any, NamedTuple

import jax

from .expressions import c_type
from .names import identifiers
from .printer import Variable

_MEANINGS = {
    "t": "The time at which the rest holds",
    "x": "The estimate",
    "P": "The Riccati solution, row by row",
    "result": "0, or the code of a failure, which is final",
    "t_fail": "When it failed, or NaN",
    "u": "The latest input. It starts as zero: set it if the first step is later than the start.",
    "y": "The latest measurement",
    "spacing": "The time that a sample at t stands for",
    "step": "The length of the next step to try",
    "z": "The estimate of L x",
    "innovation": "y less its prediction, and NaN in missing channels",
    "innovation_covariance": "Row by row",
    "rejected": "Whether the gate turned the latest sample away",
    "weights": "Of the bank's members",
}


class Member(NamedTuple):
    """It is left out of the struct if its `size` is zero."""

    name: str
    type: str
    size: int
    is_array: bool
    meaning: str

    @property
    def declaration(self) -> str:
        return f"{self.type} {self.name}{f'[{self.size}]' * self.is_array};"

    def of(self, pointer: str) -> Variable:
        return Variable(f"{pointer}->{self.name}", self.is_array)


def members_of(tree: Any) -> list[Member]:
    """For the leaves of a `FilterState` or a `StepInfo`, in order. A filter's own get the prefix `own`."""
    paths, leaves = zip(*jax.tree.leaves_with_path(tree))
    fields = [path[0].name for path in paths]
    labels = [
        field if field in _MEANINGS else jax.tree_util.keystr(path) for field, path in zip(fields, paths)
    ]
    return [
        Member(
            label if label in _MEANINGS else word,
            c_type(leaf.dtype),
            leaf.size,
            leaf.ndim > 0,
            _MEANINGS.get(label, "The filter's own"),
        )
        for label, word, leaf in zip(labels, identifiers(labels), leaves)
    ]


def bytes_of(members: list[Member]) -> int:
    """The struct's size where every type is aligned to its own size, as on x86-64 and Arm."""
    widths = {"char": 1, "short": 2, "int": 4, "float": 4, "long": 8, "double": 8}
    sizes = [(widths[member.type.split()[-1]], member.size) for member in members if member.size]
    end = 0
    for width, count in (*sizes, (max(sizes)[0], 0)):
        end += -end % width + width * count
    return end
