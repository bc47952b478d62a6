"""The primitives that act entry by entry, as functions of nodes."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import lax

from .functions import FUNCTIONS
from .node import BOOL, Node, Unsuitable
from .tensor import SMALL, Tensor, derived, indices, spelled

# A large result with more of its entries computed is left to a loop. Otherwise every later step would be spelled
# out as well, each just within its allowance.
_MOST_DENSITY = 0.25
# An elementary function takes dozens of operations, so more copies of one than this become a loop.
_MOST_COPIES = 32


def _add_any(a: Node, b: Node) -> Node:
    """Autodiff's sum, in which the sign of a zero means nothing."""
    return a if b.equals(0) else b if a.equals(0) else a + b


def _safe_division(op: str, a: Node, b: Node) -> Node:
    """XLA defines the two integer divisions that would stop a processor."""
    by_zero = b.apply("eq", 0)
    by_minus_one = b.apply("eq", -1) if a.dtype.kind == "i" else a.graph.constant(False, BOOL)
    ordinary = a.apply(op, (by_zero | by_minus_one).select(1, b))
    if op == "div":
        return by_zero.select(-1, by_minus_one.select(-a, ordinary))
    return by_zero.select(a, ordinary)


def _div(a: Node, b: Node) -> Node:
    if a.dtype.kind != "f":
        return _safe_division("div", a, b)
    # Under jit, JAX multiplies by the reciprocal of a constant, so both layouts read the same row of a table.
    by_constant = b.is_constant and not a.is_constant and np.isfinite(b.detail)
    return a * (1 / b) if by_constant else a / b


def _sign(a: Node) -> Node:
    if a.dtype.kind != "f":
        return a.clip(-(a.dtype.kind == "i"), 1)
    return (abs(a) > 0).select(a.like(1).apply("copysign", a), a)


def _integer_pow(a: Node, *, y: int) -> Node:
    if y < 0:
        return 1 / _integer_pow(a, y=-y)
    if y <= 1:
        return a if y else a.like(1)
    root = _integer_pow(a, y=y // 2)
    return root * root * a if y % 2 else root * root


def _polynomial(x: Node, *coefficients: Node, unroll: int | None = None) -> Node:
    """Horner's rule. The constant term comes first."""
    return functools.reduce(lambda total, c: total * x + c, reversed(coefficients))


def _shift(op: str, a: Node, b: Node) -> Node:
    """A shift by the number of bits or more moves them all out."""
    last = 8 * a.dtype.itemsize - 1
    amount = b.astype(f"u{b.dtype.itemsize}")
    shifted = a.apply(op, amount.apply("min", last).astype(a.dtype))
    return shifted if op == "ashr" else (amount <= last).select(shifted, 0)


def _rank(a: Node) -> Node:
    """An integer with the same place in the total order, in which −0 is below +0 and NaN is at the ends."""
    if a.dtype.kind != "f":
        return a
    bits = a.view(f"i{a.dtype.itemsize}")
    return (bits < 0).select(bits ^ np.iinfo(bits.dtype).max, bits)


def _before_canonical(a: Node) -> Node | None:
    """The `x` of which JAX made `a` for sorting, by turning −0 into +0 and every NaN into the positive one."""
    if a.op != "select" or a.args[2].op != "select":
        return None
    x = a.args[2].args[2]
    return x if a is x.apply("ne", x).select(np.nan, x.apply("eq", 0).select(0.0, x)) else None


def _sorts_before(a: Node, b: Node) -> Node:
    """Every look-up in a table comes through here, and for those a plain comparison does."""
    x, y = (_before_canonical(node) if node.dtype.kind == "f" else None for node in (a, b))
    if x is None or y is None:
        return _rank(a) < _rank(b)
    return x.apply("eq", x) & ~(y <= x)


def _select_n(which: Node, *cases: Node) -> Node:
    if which.dtype == BOOL:
        return which.select(cases[-1], cases[0])
    chosen = cases[-1]
    for i in reversed(range(len(cases) - 1)):
        chosen = (which <= i).select(cases[i], chosen)
    return chosen


def _round(a: Node, *, rounding_method: Any) -> Node:
    return a.apply("rint" if rounding_method == lax.RoundingMethod.TO_NEAREST_EVEN else "round")


def _bitcast(a: Node, *, new_dtype: Any) -> Node:
    if np.dtype(new_dtype).itemsize != a.dtype.itemsize:
        raise Unsuitable("it uses `bitcast_convert_type` between types of different sizes")
    return a.view(new_dtype)


def _either(on_numbers: str, on_truths: str) -> Callable[[Node, Node], Node]:
    return lambda a, b: a.apply(on_truths if a.dtype == BOOL else on_numbers, b)


def _direct(op: str) -> Callable[..., Node]:
    return lambda a, *others: a.apply(op, *others)


SCALAR_RULES: dict[str, Callable[..., Node]] = {
    **{op: _direct(op) for op in "sub neg abs floor ceil sqrt eq ne lt le and or xor not".split()},  # noqa: SIM905
    **FUNCTIONS,
    "add": _either("add", "or"),
    "mul": _either("mul", "and"),
    "max": _either("max", "or"),
    "min": _either("min", "and"),
    "add_any": _add_any,
    "div": _div,
    "rem": lambda a, b: FUNCTIONS["rem"](a, b) if a.dtype.kind == "f" else _safe_division("rem", a, b),
    "gt": lambda a, b: a > b,
    "ge": lambda a, b: a >= b,
    "eq_to": lambda a, b: _rank(a).apply("eq", _rank(b)),
    "lt_to": _sorts_before,
    "le_to": lambda a, b: ~_sorts_before(b, a),
    "sign": _sign,
    "square": lambda a: a * a,
    "one_minus_square": lambda a: (1 + a) * (1 - a),
    "polynomial": _polynomial,
    "fma": _direct("fma"),
    "fmuladd": lambda a, b, c: a * b + c,
    "integer_pow": _integer_pow,
    "rsqrt": lambda a: 1 / a.apply("sqrt"),
    "is_finite": lambda a: abs(a) < np.inf,
    "clamp": lambda low, a, high: a.clip(low, high),
    "round": _round,
    "shift_left": functools.partial(_shift, "shl"),
    "shift_right_logical": functools.partial(_shift, "lshr"),
    "shift_right_arithmetic": functools.partial(_shift, "ashr"),
    "select_n": _select_n,
    "convert_element_type": lambda a, *, new_dtype: a.astype(new_dtype),
    "bitcast_convert_type": _bitcast,
}
# These accept operands of another type than their result.
PROMOTING = {"mul", "pow"}


def _reader(operand: Tensor, shape: Any) -> Callable[[Any], Node]:
    if operand.shape == tuple(shape):
        return operand.__getitem__
    return lambda index: operand[tuple(i if n > 1 else 0 for i, n in zip(index, operand.shape))]


def each(function: Callable[..., Node], aval: Any, *operands: Tensor) -> Tensor:
    """`function` of the operands' entries. An operand may be a scalar, or have axes of length one."""
    readers = [_reader(operand, aval.shape) for operand in operands]
    function = functools.cache(function)  # Most entries of a sparse matrix are the same zero.
    result = derived(operands[0].graph, aval, lambda i: function(*[read(i) for read in readers]), operands)
    if result.size > SMALL and result.entries is not None:
        computed = sum(not node.is_constant for node in result.entries.values())
        if computed > max(SMALL, _MOST_DENSITY * result.size):
            result.entries = None
    return result


def each_in_loop(function: Callable[..., Node], aval: Any, *operands: Tensor) -> Tensor:
    """As `each`, for a long `function`. Entries that are equal or constant are still worked out only once."""
    if aval.size <= _MOST_COPIES or any(operand.entries is None for operand in operands):
        return each(function, aval, *operands)
    graph, readers = operands[0].graph, [_reader(operand, aval.shape) for operand in operands]
    calls = [tuple(read(index) for read in readers) for index in indices(aval.shape)]
    computed = [args for args in dict.fromkeys(calls) if not all(arg.is_constant for arg in args)]
    if len(computed) <= _MOST_COPIES or len(computed) > SMALL:
        return each(function, aval, *operands)
    line = jax.ShapeDtypeStruct((len(computed),), aval.dtype)
    columns = [spelled(graph, line, nodes) for nodes in zip(*computed)]
    # An operand that is the same throughout, such as an exponent, need not go to memory.
    same = [nodes[0] if len(set(nodes)) == 1 else None for nodes in zip(*computed)]
    formula = lambda i: function(
        *(column[i] if node is None else node for column, node in zip(columns, same))
    )
    array = Tensor(graph, line.shape, line.dtype, formula, depth=1).array()
    values = {args: graph.load(array, i) for i, args in enumerate(computed)}
    return spelled(graph, aval, [values[args] if args in values else function(*args) for args in calls])
