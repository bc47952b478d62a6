"""The graph's operations on numbers as C expressions, none of which has undefined behaviour."""

import enum
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from .._lanes.node import BOOL, Node

# <stdint.h> is not to be included, so the source file checks these sizes as it is compiled.
_INTEGERS = {1: "char", 2: "short", 4: "int", 8: "long long"}
_ARITHMETIC = {"add": "+", "sub": "-", "mul": "*", "product": "*", "div": "/", "rem": "%"}
_COMPARISONS = {"eq": "==", "ne": "!=", "lt": "<", "le": "<="}
_LOGIC = {"and": "&&", "or": "||", "xor": "!="}
_BITWISE = {"and": "&", "or": "|", "xor": "^"}
# Unlike C's fmax and fmin, these keep NaN.
_EXTREMES = {
    "max": "a > b || a != a || (a == b && signbit(b)) ? a : b",
    "min": "a < b || a != a || (a == b && signbit(a)) ? a : b",
}


class Binding(enum.IntEnum):
    """How loosely an expression holds together."""

    ATOM, UNARY, PRODUCT, SUM, OTHER = range(5)


class Expression(NamedTuple):
    text: str
    binding: Binding = Binding.ATOM

    def within(self, loosest: Binding) -> str:
        return self.text if self.binding <= loosest else f"({self.text})"


def c_type(dtype: Any) -> str:
    if dtype.kind == "f":
        return "double" if dtype.itemsize == 8 else "float"
    if dtype == BOOL:
        return "int"
    sign = "unsigned " if dtype.kind == "u" else "signed " if dtype.itemsize == 1 else ""
    return sign + _INTEGERS[dtype.itemsize]


def literal(number: Any, dtype: np.dtype) -> Expression:
    """It reads back as the same number."""
    if dtype.kind == "f" and not np.isfinite(number):
        sign, name = "-" * bool(np.signbit(number)), "NAN" if np.isnan(number) else "INFINITY"
        return Expression(f"{sign}{'(double)' * (dtype.itemsize == 8)}{name}", Binding.UNARY)
    if dtype.kind == "f":
        text = repr(float(number)) if dtype.itemsize == 8 else f"{np.float32(number)!s}f"
    else:
        suffix = "u" * (dtype.kind == "u" and dtype.itemsize >= 4) + "ll" * (dtype.itemsize == 8)
        text = f"{int(number)}{suffix}"
        if dtype.kind == "i" and number == np.iinfo(dtype).min:  # C has no negative literals.
            text = f"({int(number) + 1}{suffix} - 1)"
    return Expression(text, Binding.UNARY if text.startswith("-") else Binding.ATOM)


def _cast(dtype: np.dtype, value: Expression) -> Expression:
    return Expression(f"({c_type(dtype)}){value.within(Binding.UNARY)}", Binding.UNARY)


def _call(function: str, args: Sequence[Expression]) -> Expression:
    return Expression(f"{function}({', '.join(arg.text for arg in args)})")


def _infix(symbol: str, a: Expression, b: Expression) -> Expression:
    """The operands keep their grouping, on which the rounding depends."""
    if symbol in ("+", "-", "*", "/", "%"):
        own = Binding.SUM if symbol in ("+", "-") else Binding.PRODUCT
        return Expression(f"{a.within(own)} {symbol} {b.within(Binding(own - 1))}", own)
    return Expression(f"{a.within(Binding.UNARY)} {symbol} {b.within(Binding.UNARY)}", Binding.OTHER)


def _prefix(symbol: str, a: Expression) -> Expression:
    return Expression(symbol + a.within(Binding.ATOM), Binding.UNARY)


class Expressions:
    """`helpers` collects the definitions of the small functions that the expressions call."""

    def __init__(self) -> None:
        self.helpers: dict[str, str] = {}

    def operation(self, node: Node, args: Sequence[Expression]) -> Expression:
        source = node.args[-1].dtype
        if node.op == "select":
            condition, chosen, otherwise = args[0].within(Binding.UNARY), args[1], args[2]
            text = f"{condition} ? {chosen.within(Binding.SUM)} : {otherwise.within(Binding.SUM)}"
            return Expression(text, Binding.OTHER)
        if node.op in ("convert", "bitcast"):
            return self._conversion(node, args[0])
        if node.op in _COMPARISONS:
            if source.kind == "f" or _is_plain_comparison(node):
                return _infix(_COMPARISONS[node.op], *args)
            return self._helper(node.op, node, args, f"return a {_COMPARISONS[node.op]} b;")
        if source.kind == "f":
            return self._on_floats(node, args)
        if source == BOOL and node.op == "not":
            return Expression(f"!{args[0].within(Binding.ATOM)}", Binding.OTHER)
        if source == BOOL and node.op in _LOGIC:
            return _infix(_LOGIC[node.op], *args)
        return self._on_integers(node, args)

    def _helper(self, verb: str, node: Node, args: Sequence[Expression], body: str) -> Expression:
        source = node.args[0].dtype
        name = f"{verb}_{source.name}"
        parameters = ", ".join(f"{c_type(source)} {letter}" for letter in "ab"[: len(args)])
        self.helpers[name] = f"static inline {c_type(node.dtype)} {name}({parameters})\n{{\n    {body}\n}}"
        return _call(name, args)

    def _on_floats(self, node: Node, args: Sequence[Expression]) -> Expression:
        if node.op in _ARITHMETIC:
            return _infix(_ARITHMETIC[node.op], *args)
        if node.op == "neg":
            return _prefix("-", args[0])
        if node.op in _EXTREMES:
            return self._helper(node.op, node, args, f"return {_EXTREMES[node.op]};")
        function = node.detail if node.op == "library" else "fabs" if node.op == "abs" else node.op
        return _call(function + "f" * (node.dtype.itemsize == 4), args)

    def _on_integers(self, node: Node, args: Sequence[Expression]) -> Expression:
        """What may overflow is worked out in an unsigned type, where it wraps round as in JAX."""
        op, dtype = node.op, node.dtype
        wide = np.dtype(f"u{max(dtype.itemsize, 4)}")
        if op in _EXTREMES:
            return self._helper(op, node, args, f"return a {'>' if op == 'max' else '<'} b ? a : b;")
        if op in ("div", "rem") or (op in _ARITHMETIC and node.bounds is not None):
            return _infix(_ARITHMETIC[op], *args)
        if op in _BITWISE:
            return _infix(_BITWISE[op], *args)
        if op == "abs":
            negated = f"({c_type(dtype)})-({c_type(wide)})a"
            return self._helper(op, node, args, f"return a > 0 ? a : {negated};")
        if op in ("lshr", "ashr"):
            shifted = _cast(np.dtype(f"{'u' if op == 'lshr' else 'i'}{dtype.itemsize}"), args[0])
            return _cast(dtype, _infix(">>", shifted, args[1]))
        unsigned = [_cast(wide, arg) for arg in args]
        if op in ("neg", "not"):
            return _cast(dtype, _prefix("-" if op == "neg" else "~", unsigned[0]))
        return _cast(dtype, _infix("<<" if op == "shl" else _ARITHMETIC[op], *unsigned))

    def _conversion(self, node: Node, value: Expression) -> Expression:
        source, target = node.args[0].dtype, node.dtype
        if node.op == "bitcast" and "f" in (source.kind, target.kind):
            union = f"union {{ {c_type(source)} given; {c_type(target)} wanted; }} bits;"
            body = f"{union}\n    bits.given = a;\n    return bits.wanted;"
            return self._helper(f"{target.name}_bits_of", node, [value], body)
        if source.kind != "f" or target.kind == "f":
            return _cast(target, value)
        limits = np.iinfo(target)
        least, most = (literal(limit, target).text for limit in (limits.min, limits.max))
        low, high = (literal(float(limit), source).text for limit in (limits.min, limits.max + 1))
        body = f"return a != a ? 0 : a <= {low} ? {least} : a >= {high} ? {most} : ({c_type(target)})a;"
        return self._helper(f"{target.name}_nearest_to", node, [value], body)


def _is_plain_comparison(node: Node) -> bool:
    """Compilers warn of a comparison of integers whose outcome they can foresee."""
    a, b = node.args
    if a is b or a.dtype == BOOL:
        return False
    limits = np.iinfo(a.dtype)
    return not any(arg.equals(limit) for arg in node.args for limit in (limits.min, limits.max))
