"""A power of floats, as exp(y log x) with a logarithm of extra precision, since y magnifies its error."""

from collections.abc import Callable

import numpy as np

from ..node import Node
from .arithmetic import fma, of_c, times, two_product, unless, with_sign_of
from .exponential import exp_of_sum
from .logarithmic import is_positive_normal, log_as_sum

_BY_EXPONENT: dict[float, Callable[[Node], Node]] = {
    -1: lambda x: 1 / x,
    0: lambda x: x.like(1),
    0.5: lambda x: x.apply("eq", -np.inf).select(np.inf, abs(x.apply("sqrt"))),
    1: lambda x: x,
    2: lambda x: times(x, x),
    3: lambda x: times(times(x, x), x),
    4: lambda x: times(times(x, x), times(x, x)),
}


def _is_integer(y: Node) -> Node:
    return y.apply("rint").apply("eq", y)


def _is_simple(y: Node) -> bool:
    return y.is_constant and float(y.detail) in _BY_EXPONENT


def portable_power(x: Node, y: Node) -> Node:
    return power(x, y) if _is_simple(y) else of_c("pow")(x, y)


def power(x: Node, y: Node) -> Node:
    if _is_simple(y):
        return _BY_EXPONENT[float(y.detail)](x)
    high, low = log_as_sum(abs(x))
    product, error = two_product(y, high)
    # A base of zero is too common for the slow branch, as in max(x, 0) ** 1.5.
    vanishes = x.apply("eq", 0) & (y > 0)
    size = vanishes.select(0, exp_of_sum(product, fma(y, low, error)))
    is_odd = _is_integer(y) & ~_is_integer(y * 0.5)
    signed = ((x < 0) & ~_is_integer(y)).select(np.nan, is_odd.select(with_sign_of(x, size), size))
    is_ordinary = (is_positive_normal(abs(x)) & (abs(y) < np.inf)) | vanishes
    return unless(~is_ordinary, of_c("pow")(x, y), signed)
