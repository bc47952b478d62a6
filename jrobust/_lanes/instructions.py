"""The graph's operations on numbers as LLVM instructions, on scalars or on vectors of `width` lanes."""

import itertools
import struct
from collections.abc import Sequence
from typing import Any

import numpy as np

from .node import BOOL, Node

# `contract` lets a product and a sum become one instruction, as XLA does. No other liberty is taken.
_ON_FLOATS = {
    "add": "fadd contract", "sub": "fsub contract", "mul": "fmul contract", "product": "fmul", "div": "fdiv",
    "neg": "fneg", "eq": "fcmp oeq", "ne": "fcmp une", "lt": "fcmp olt", "le": "fcmp ole",
}  # fmt: skip
_FLOAT_INTRINSICS = {"abs": "fabs", "max": "maximum", "min": "minimum", "rint": "roundeven"}
_ON_INTEGERS = {
    "div": "{}div", "rem": "{}rem", "eq": "icmp eq", "ne": "icmp ne", "lt": "icmp {}lt", "le": "icmp {}le",
}  # fmt: skip


def element(dtype: np.dtype) -> str:
    if dtype.kind == "f":
        return "double" if dtype.itemsize == 8 else "float"
    return "i1" if dtype == BOOL else f"i{8 * dtype.itemsize}"


def vector(kind: str, width: int) -> str:
    return kind if width == 1 else f"<{width} x {kind}>"


def constant(number: Any, dtype: np.dtype, width: int) -> str:
    text = "0x" + struct.pack(">d", float(number)).hex() if dtype.kind == "f" else str(int(number))
    return text if width == 1 else f"splat ({element(dtype)} {text})"


def suffix(dtype: np.dtype, width: int) -> str:
    """How a type appears in the name of an intrinsic."""
    name = f"f{8 * dtype.itemsize}" if dtype.kind == "f" else element(dtype)
    return name if width == 1 else f"v{width}{name}"


class Instructions:
    """The text of one function, with the declarations that it needs."""

    def __init__(self) -> None:
        self.lines: list[str] = []
        self.declarations: dict[str, str] = {}
        self.label = "entry"
        self._numbers = itertools.count()

    def name(self, prefix: str = "%v") -> str:
        return f"{prefix}{next(self._numbers)}"

    def put(self, text: str) -> str:
        name = self.name()
        self.lines.append(f"{name} = {text}")
        return name

    def begin(self, label: str) -> None:
        self.lines.append(f"{label}:")
        self.label = label

    def call(self, function: str, result: str, arguments: Sequence[tuple[str, str]]) -> str:
        self.declarations[function] = (
            f"declare {result} @{function}({', '.join(kind for kind, _ in arguments)})"
        )
        text = f"call {result} @{function}({', '.join(map(' '.join, arguments))})"
        if result != "void":
            return self.put(text)
        self.lines.append(text)
        return ""

    def splat(self, value: str, kind: str, width: int) -> str:
        whole = vector(kind, width)
        first = self.put(f"insertelement {whole} poison, {kind} {value}, i32 0")
        return self.put(f"shufflevector {whole} {first}, {whole} poison, <{width} x i32> zeroinitializer")

    def operation(self, node: Node, args: Sequence[str], width: int) -> str:
        op, source = node.op, node.args[-1].dtype
        kind = vector(element(source), width)
        intrinsic = lambda name: self.call(
            f"llvm.{name}.{suffix(source, width)}", kind, [(kind, a) for a in args]
        )
        if op == "select":
            return self.put(f"select {vector('i1', width)} {args[0]}, {kind} {args[1]}, {kind} {args[2]}")
        if op in ("convert", "bitcast"):
            return self._cast(op, args[0], source, node.dtype, width)
        if op == "library":
            return self._lane_by_lane(
                node.detail + "f" * (source.itemsize == 4), args, element(source), width
            )
        if source.kind == "f":
            if op in _ON_FLOATS:
                return self.put(f"{_ON_FLOATS[op]} {kind} {', '.join(args)}")
            return intrinsic(_FLOAT_INTRINSICS.get(op, op))
        sign = "s" if source.kind == "i" else "u"
        if op in ("max", "min"):
            return intrinsic(sign + op)
        if op == "not":
            return self.put(f"xor {kind} {args[0]}, {constant(-1, source, width)}")
        if op == "neg":
            return self.put(f"sub {kind} zeroinitializer, {args[0]}")
        if op == "abs":
            return self.call(f"llvm.abs.{suffix(source, width)}", kind, [(kind, args[0]), ("i1", "false")])
        cannot_overflow = op in ("add", "sub", "mul") and sign == "s" and node.bounds is not None
        instruction = _ON_INTEGERS.get(op, op).format(sign) + " nsw" * cannot_overflow
        return self.put(f"{instruction} {kind} {', '.join(args)}")

    def _cast(self, op: str, value: str, source: np.dtype, target: np.dtype, width: int) -> str:
        old, new = vector(element(source), width), vector(element(target), width)
        grows = target.itemsize > source.itemsize or source == BOOL
        if op == "bitcast" or old == new:
            how = "bitcast"
        elif source.kind == "f" and target.kind != "f":
            name = f"llvm.fpto{'s' if target.kind == 'i' else 'u'}i.sat"
            return self.call(f"{name}.{suffix(target, width)}.{suffix(source, width)}", new, [(old, value)])
        elif source.kind == "f":
            how = "fpext" if grows else "fptrunc"
        elif target.kind == "f":
            how = "sitofp" if source.kind == "i" else "uitofp"
        else:
            how = "trunc" if not grows else "sext" if source.kind == "i" else "zext"
        return self.put(f"{how} {old} {value} to {new}")

    def _lane_by_lane(self, function: str, args: Sequence[str], kind: str, width: int) -> str:
        if width == 1:
            return self.call(function, kind, [(kind, a) for a in args])
        whole, result = vector(kind, width), "poison"
        for lane in range(width):
            own = [(kind, self.put(f"extractelement {whole} {a}, i32 {lane}")) for a in args]
            result = self.put(
                f"insertelement {whole} {result}, {kind} {self.call(function, kind, own)}, i32 {lane}"
            )
        return result
