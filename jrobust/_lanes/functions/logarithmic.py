"""The logarithm and its relatives, from x = 2ᵏ (1 + f) and log(1 + f) = 2 atanh s with s = f / (2 + f)."""

import math

import numpy as np

from ..node import Node
from .arithmetic import (
    DOUBLE,
    LN2,
    SINGLE,
    bits_of,
    exponent_bias,
    fast_two_sum,
    fma,
    of_c,
    plus,
    polynomial,
    power_of_two,
    times,
    two_product,
    unless,
    with_sign_of,
)

# Chebyshev fits in z = s², on [0, 0.02945], of (2 atanh s − 2 s) / s³ and of (2 atanh s − 2 s − ⅔ s³) / s⁵.
_FROM_CUBE = {
    DOUBLE: (0.666666666666667, 0.3999999999989924, 0.2857142862609589, 0.2222221111514416,
             0.18182890556695602, 0.1533167403016786, 0.1461703754879165),
    SINGLE: (0.66666687, 0.3998877, 0.295804),
}  # fmt: skip
_FROM_FIFTH_POWER = {
    DOUBLE: (0.4, 0.2857142857142937, 0.22222222221654733, 0.1818181833565416,
             0.15384594934597917, 0.13334806212100603, 0.11706195689881364, 0.11723603622905411),
    SINGLE: (0.40000015, 0.2856223, 0.23048522),
}  # fmt: skip
_TWO_THIRDS = {DOUBLE: (0.6666666666666666, 3.700743415417188e-17), SINGLE: (0.6666667, -1.9868216e-08)}
# Below this, a square and its reciprocal are normal numbers.
_LARGE = {DOUBLE: 2.0**500, SINGLE: 2.0**60}


def is_positive_normal(x: Node) -> Node:
    return (x >= float(np.finfo(x.dtype).tiny)) & (x < np.inf)


def _split(x: Node) -> tuple[Node, Node, Node]:
    """k as a float, its biased bits, and 1 + f, which lies between √½ and √2."""
    digits = np.finfo(x.dtype).nmant
    lowest = bits_of(x.like(math.sqrt(0.5)))
    moved = bits_of(x) + (bits_of(x.like(1)) - lowest)
    exponent = moved >> digits
    # The last digit of this float counts ones, which saves a conversion.
    counter = x.like(2.0**digits)
    k = (exponent | bits_of(counter)).view(x.dtype) - (counter + exponent_bias(x))
    return k, exponent, ((moved & (2**digits - 1)) + lowest).view(x.dtype)


def _joined(k: Node, f: Node, denominator: Node) -> Node:
    """Since 2 s = f − s f, the rounding of s reaches only a small term."""
    high, low = LN2[f.dtype]
    s = f / denominator
    z = times(s, s)
    # With the first sum's error put back, powers of ten round as in C, which `floor(log10(x))` depends on.
    head = fma(k, high, f)
    error = fma(k, low, fma(k, high, -head) + f)
    return head + fma(s, fma(z, polynomial(z, _FROM_CUBE[f.dtype]), -f), error)


def log(x: Node) -> Node:
    k, _, mantissa = _split(x)
    # C's function misreads a subnormal number where those count as zero.
    special = x.apply("eq", 0).select(-np.inf, of_c("log")(x))
    return unless(~is_positive_normal(x), special, _joined(k, mantissa - 1, mantissa + 1))


def log2(x: Node) -> Node:
    """Exact at the powers of two."""
    k, _, mantissa = _split(x)
    special = x.apply("eq", 0).select(-np.inf, of_c("log2")(x))
    ordinary = fma(_joined(x.like(0), mantissa - 1, mantissa + 1), 1 / math.log(2), k)
    return unless(~is_positive_normal(x), special, ordinary)


def log_as_sum(x: Node) -> tuple[Node, Node]:
    """Two floats whose sum is the logarithm of a positive normal number, to about ten more bits than one holds."""
    k, _, mantissa = _split(x)
    f = mantissa - 1
    reciprocal = 1 / (mantissa + 1)
    s = times(f, reciprocal)
    s_error = times(fma(-s, f, fma(s, -2, f)), reciprocal)

    z, z_error = two_product(s, s)
    cube, cube_error = two_product(z, s)
    high, low = _TWO_THIRDS[x.dtype]
    cubic, cubic_error = two_product(cube, high)
    cubic_error = fma(fma(z_error, s, cube_error), high, fma(cube, low, cubic_error))
    slope = fma(fma(z, z, z), 2, 2)  # Of 2 atanh s.
    rest = fma(times(cube, z), polynomial(z, _FROM_FIFTH_POWER[x.dtype]), fma(s_error, slope, cubic_error))

    high, low = LN2[x.dtype]
    whole, whole_error = two_product(k, high)
    total, first_error = fast_two_sum(whole, s + s)
    total, second_error = fast_two_sum(total, cubic)
    return fast_two_sum(total, rest + (fma(k, low, whole_error) + first_error + second_error))


def _finite_log1p(x: Node) -> Node:
    """For x above −1 and not huge. f is taken from x itself, since 1 + x has lost digits."""
    k, exponent, _ = _split(plus(x, 1))
    scale = power_of_two(2 * exponent_bias(x) - exponent, x.dtype)
    f = fma(x, scale, scale - 1)
    return _joined(k, f, f + 2)


def log1p(x: Node) -> Node:
    is_special = (x <= -1) | (x > _LARGE[x.dtype])
    return unless(is_special, of_c("log1p")(x), with_sign_of(x, _finite_log1p(x)))


def asinh(x: Node) -> Node:
    excess = times(x, x) / (1 + fma(x, x, 1).apply("sqrt"))
    ordinary = with_sign_of(x, _finite_log1p(abs(x) + excess))
    return unless(abs(x) > _LARGE[x.dtype], of_c("asinh")(x), ordinary)


def acosh(x: Node) -> Node:
    ordinary = _finite_log1p(plus(x, -1) + fma(x, x, -1).apply("sqrt"))
    return unless((x < 1) | (x > _LARGE[x.dtype]), of_c("acosh")(x), ordinary)


def atanh(x: Node) -> Node:
    size = abs(x)
    ordinary = with_sign_of(x, times(_finite_log1p((size + size) / (1 - size)), 0.5))
    return unless(size >= 1, of_c("atanh")(x), ordinary)
