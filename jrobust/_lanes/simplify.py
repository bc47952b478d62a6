"""What the graph does with an operation in place of recording it.

Every rewrite here gives the same bits as the operation, for every input, with one exception: a product with a
constant zero is dropped, although `0 * inf` is NaN. That is what removes the zeros of a Jacobian.
"""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from .node import BOOL, Node

# The NumPy twins of the operations. An integer quotient and a conversion differ, and have their own code.
_TWINS: dict[str, Callable[..., Any]] = {
    "add": np.add, "sub": np.subtract, "mul": np.multiply, "div": np.divide, "rem": np.fmod,
    "neg": np.negative, "abs": np.abs, "floor": np.floor, "ceil": np.ceil, "rint": np.rint, "sqrt": np.sqrt,
    "copysign": np.copysign, "eq": np.equal, "ne": np.not_equal, "lt": np.less, "le": np.less_equal,
    "and": np.bitwise_and, "or": np.bitwise_or, "xor": np.bitwise_xor, "not": np.invert,
    "max": np.maximum, "min": np.minimum,
}  # fmt: skip


def simplified(op: str, *args: Node) -> Node | None:
    """A node that has the operation's value already. Constants come last if the operation commutes."""
    if op == "mul" and (args[0].equals(0) or args[1].equals(0)):
        return args[0].graph.dropped(args[0].dtype)
    if args[0].op == "constant" and args[-1].op == "constant" and op in _TWINS:
        return _folded(op, *args)
    rule = _RULES.get(op)
    return None if rule is None else rule(*args)


def _folded(op: str, *args: Node) -> Node | None:
    first, second = args[0], args[-1]
    if op in ("add", "sub", "neg", "div") and all(map(_is_dropped, args[: 1 if op == "div" else 2])):
        return first
    if op in ("max", "min") and first.equals(0) and second.equals(0):
        return first if np.signbit(first.detail) == (op == "min") else second
    with np.errstate(all="ignore"):
        if op == "div" and first.dtype.kind != "f":
            return first.like((first.detail - np.fmod(first.detail, second.detail)) // second.detail)
        value = _TWINS[op](*(arg.detail for arg in args))
    return first.graph.constant(value, value.dtype)


def converted(number: np.generic, dtype: np.dtype) -> np.generic:
    """As in XLA, a float becomes the nearest integer that exists, and NaN becomes zero."""
    if number.dtype.kind == "f" and dtype.kind in "iu":
        limits, whole = np.iinfo(dtype), int(np.nan_to_num(number))
        return dtype.type(min(max(whole, limits.min), limits.max))
    with np.errstate(all="ignore"):
        return number.astype(dtype)


def _is_dropped(a: Node) -> bool:
    return a.op == "constant" and a is a.graph.dropped(a.dtype)


def _adds_nothing(a: Node) -> bool:
    """A written +0 does not qualify, since −0 + 0 is +0, and atan2 tells the two apart."""
    return a.equals(0) and (_is_dropped(a) or bool(np.signbit(a.detail)))


def _add(a: Node, b: Node) -> Node | None:
    if _adds_nothing(b):
        return a
    for kept, other in ((a, b), (b, a)):
        if other.op == "neg" or (other.op == "sub" and _is_dropped(other.args[0])):
            return kept - other.args[-1]
    return None


def _sub(a: Node, b: Node) -> Node | None:
    if b.equals(0) and not np.signbit(b.detail):
        return a
    return a + b.args[0] if b.op == "neg" else None


def _mul(a: Node, b: Node) -> Node | None:
    return a if b.equals(1) else -a if b.equals(-1) else None


def _div(a: Node, b: Node) -> Node | None:
    if _is_dropped(a) or b.equals(1):
        return a
    return a.like(0) if b.is_constant and _is_within(a, 0, b.detail - 1) else None


def _rem(a: Node, b: Node) -> Node | None:
    return a if b.is_constant and _is_within(a, 0, b.detail - 1) else None


def _is_within(a: Node, low: Any, high: Any) -> bool:
    return a.bounds is not None and low <= a.bounds[0] and a.bounds[1] <= high


def _is_below(a: Node, b: Node, gap: int = 0) -> bool:
    return a.bounds is not None and b.bounds is not None and a.bounds[1] + gap <= b.bounds[0]


def _ordering(gap: int) -> Callable[[Node, Node], Node | None]:
    def rule(a: Node, b: Node) -> Node | None:
        if _is_below(a, b, gap) or _is_below(b, a, 1 - gap):
            return a.graph.constant(_is_below(a, b, gap), BOOL)
        return None

    return rule


def _and(a: Node, b: Node) -> Node | None:
    return b if b.equals(0) else a if a is b or (b.dtype == BOOL and b.is_constant) else None


def _or(a: Node, b: Node) -> Node | None:
    return a if b.equals(0) or a is b else b if b.dtype == BOOL and b.is_constant else None


def _select(condition: Node, a: Node, b: Node) -> Node | None:
    if condition.is_constant:
        return a if condition.detail else b
    if a is b:
        return a
    if a.equals(0) and b.equals(0) and a.detail.tobytes() == b.detail.tobytes():
        return a if _is_dropped(b) else b
    if a.op == "select" and a.args[2] is b:
        return (condition & a.args[0]).select(a.args[1], b)
    return None


_RULES: dict[str, Callable[..., Node | None]] = {
    "add": _add, "sub": _sub, "mul": _mul, "div": _div, "rem": _rem, "and": _and, "or": _or, "select": _select,
    "lt": _ordering(1), "le": _ordering(0),
    "neg": lambda a: a.args[0] if a.op == "neg" else None,
    "not": lambda a: a.args[0] if a.op == "not" else None,
    "max": lambda a, b: b if _is_below(a, b) else a if a is b or _is_below(b, a) else None,
    "min": lambda a, b: a if _is_below(a, b) else b if a is b or _is_below(b, a) else None,
}  # fmt: skip


def bounds_of(op: str, args: Sequence[Node], dtype: np.dtype) -> tuple[int, int] | None:
    """The range of an integer result, or None if it may be anything, as after an overflow."""
    limits = np.iinfo(dtype)
    whole = int(limits.min), int(limits.max)
    (a, b), (c, d) = args[-2 if len(args) > 1 else 0].bounds or whole, args[-1].bounds or whole
    match op:
        case "add":
            low, high = a + c, b + d
        case "sub":
            low, high = a - d, b - c
        case "mul":
            low, high = min(corners := (a * c, a * d, b * c, b * d)), max(corners)
        case "div" if a >= 0 and c > 0:
            low, high = a // d, b // c
        case "rem" if a >= 0 and c > 0:
            low, high = 0, d - 1
        case "max":
            low, high = max(a, c), max(b, d)
        case "min":
            low, high = min(a, c), min(b, d)
        case "select":
            low, high = min(a, c), max(b, d)
        case "convert" if args[0].bounds is not None:
            low, high = args[0].bounds
        case _:
            return None
    return (low, high) if whole[0] <= low and high <= whole[1] else None
