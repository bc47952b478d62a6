"""What the functions are made of. Each rounding is written out, so that every vector width gives the same bits."""

from collections.abc import Callable, Sequence

import numpy as np

from ..node import Node, Operand

DOUBLE, SINGLE = np.dtype(np.float64), np.dtype(np.float32)
LN2 = {DOUBLE: (0.6931471805599453, 2.3190468138462996e-17), SINGLE: (0.6931472, -1.9046542e-09)}
"""As a rounded value, and what that leaves out."""


def fma(a: Node, b: Operand, c: Operand) -> Node:
    return a.apply("fma", b, c)


def times(a: Node, b: Operand) -> Node:
    """A product that is rounded on its own."""
    return a.apply("product", b)


def plus(a: Node, b: Operand) -> Node:
    """A sum that is not fused with a product that the caller passed in."""
    return fma(a, 1, b)


def fast_two_sum(large: Node, small: Node) -> tuple[Node, Node]:
    """The rounded sum and its error."""
    total = large + small
    return total, (large - total) + small


def two_product(a: Node, b: Operand) -> tuple[Node, Node]:
    """The rounded product and its error."""
    product = times(a, b)
    return product, fma(a, b, -product)


def polynomial(x: Node, coefficients: Sequence[float]) -> Node:
    """By Estrin's scheme, whose depth is the logarithm of the degree. The constant term comes first."""
    terms = [x.like(coefficient) for coefficient in coefficients]
    while len(terms) > 1:
        pairs = [fma(x, high, low) for low, high in zip(terms[::2], terms[1::2])]
        terms = pairs + terms[2 * len(pairs) :]
        x = times(x, x)
    return terms[0]


def at_most(x: Node, limit: float) -> Node:
    """Keeps NaN, and is one instruction on x86, unlike `min`."""
    return (x > limit).select(limit, x)


def at_least(x: Node, limit: float) -> Node:
    return (x < limit).select(limit, x)


def bits_of(x: Node) -> Node:
    return x.view(f"u{x.dtype.itemsize}")


def has_sign_bit(x: Node) -> Node:
    return x.view(f"i{x.dtype.itemsize}") < 0


def with_sign_of(sign: Node, magnitude: Node) -> Node:
    return magnitude.apply("copysign", sign)


def nearest_integer(x: Node, factor: float, bias: int = 0) -> tuple[Node, Node]:
    """The integer k nearest to `x * factor` as a float, and an integer whose low bits are those of `k + bias`.

    A sum with a large constant rounds the fraction away. AVX2 has no conversion to 64-bit integers.
    """
    shift = 1.5 * 2.0 ** np.finfo(x.dtype).nmant + bias
    shifted = fma(x, factor, shift)
    return shifted - shift, bits_of(shifted)


def power_of_two(biased_exponent: Node, dtype: np.dtype) -> Node:
    return (biased_exponent << np.finfo(dtype).nmant).view(dtype)


def exponent_bias(x: Node) -> int:
    return np.finfo(x.dtype).maxexp - 1


def is_clear_of_limits(size: Node) -> Node:
    """Whether it is finite, and so large that no difference of such numbers is flushed to zero."""
    limits = np.finfo(size.dtype)
    return (size > float(limits.tiny / limits.eps) * 4) & (size < np.inf)


def of_c(name: str) -> Callable[..., Node]:
    """A function of the C library, which is called lane by lane."""
    return lambda *args: args[0].graph.library(name, *args)


def rarely(condition: Node, values: Sequence[Node]) -> list[Node]:
    """`values`, computed only if some lane meets the condition."""
    return condition.graph.when(condition, values, is_rare=True)


def unless(is_special: Node, special: Node, ordinary: Node) -> Node:
    """`ordinary`, except in the rare lanes that need the slow `special`."""
    return is_special.select(rarely(is_special, [special])[0], ordinary)
