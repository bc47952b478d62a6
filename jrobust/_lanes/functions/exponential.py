"""The exponential and its relatives, from exp x = 2ᵏ exp r with |r| at most ln 2 / 2."""

import math

import numpy as np

from ..node import Node
from .arithmetic import (
    DOUBLE,
    LN2,
    SINGLE,
    at_least,
    at_most,
    exponent_bias,
    fast_two_sum,
    fma,
    nearest_integer,
    of_c,
    polynomial,
    power_of_two,
    times,
    unless,
    with_sign_of,
)

# A Chebyshev fit of (exp r − 1 − r) / r² on [−0.3467, 0.3467].
_EXP = {
    DOUBLE: (0.5, 0.1666666666666667, 0.04166666666666667, 0.00833333333332612,
             0.0013888888888883737, 0.00019841269874873975, 2.480158732558584e-05, 2.755725533255441e-06,
             2.7557273594799413e-07, 2.510524515390137e-08, 2.0914707069612355e-09),
    SINGLE: (0.5, 0.16666667, 0.041666463, 0.0083333105, 0.0013933674, 0.00019891017),
}  # fmt: skip
# Outside ± this, the exponential is zero or infinite.
_SATURATED = {DOUBLE: 750.0, SINGLE: 105.0}
# Below this, it is finite with a factor of two to spare.
_FINITE = {DOUBLE: 709.0, SINGLE: 88.0}
# The exponential of this is lost in a sum with one.
_NEGLIGIBLE = -40.0


def _clamped(x: Node, limit: float) -> Node:
    return at_most(at_least(x, -limit), limit)


def _reduced(x: Node, bias: int) -> tuple[Node, Node]:
    """The low bits of k + bias, and r."""
    k, exponent = nearest_integer(x, 1 / math.log(2), bias)
    high, low = LN2[x.dtype]
    return exponent, fma(k, -low, fma(k, -high, x))


def _expm1_near_zero(r: Node) -> Node:
    return fma(times(r, r), polynomial(r, _EXP[r.dtype]), r)


def _two_factors(twice_biased: Node, dtype: np.dtype) -> tuple[Node, Node]:
    """Two normal numbers whose product is 2ᵏ, even where that is out of range."""
    half = twice_biased >> 1
    return power_of_two(half, dtype), power_of_two(twice_biased - half, dtype)


def _scaled_exp(twice_biased: Node, r: Node) -> Node:
    first, second = _two_factors(twice_biased, r.dtype)
    return times(fma(_expm1_near_zero(r), first, first), second)


def exp(x: Node) -> Node:
    return _scaled_exp(*_reduced(_clamped(x, _SATURATED[x.dtype]), 2 * exponent_bias(x)))


def exp2(x: Node) -> Node:
    x = _clamped(x, _SATURATED[x.dtype] / math.log(2))
    k, exponent = nearest_integer(x, 1, 2 * exponent_bias(x))
    return _scaled_exp(exponent, times(x - k, math.log(2)))


def exp_of_sum(x: Node, correction: Node) -> Node:
    """exp(x + correction), so close to correctly rounded that a result which is a float comes out exactly."""
    limit = _SATURATED[x.dtype]
    correction = (abs(x) < limit).select(correction, 0)
    x = _clamped(x, limit)
    k, exponent = nearest_integer(x, 1 / math.log(2), 2 * exponent_bias(x))
    high, low = LN2[x.dtype]
    r_high = fma(k, -high, x)
    r_low = fma(k, -low, correction)
    r = r_high + r_low
    head, error = fast_two_sum(x.like(1), r_high)
    tail = fma(times(r, r), polynomial(r, _EXP[x.dtype]), error + r_low)
    first, second = _two_factors(exponent, x.dtype)
    return times(times(head + tail, first), second)


def _finite_expm1(x: Node) -> Node:
    """For x between `_NEGLIGIBLE` and `_FINITE`."""
    exponent, r = _reduced(x, exponent_bias(x))
    scale = power_of_two(exponent, x.dtype)
    return fma(_expm1_near_zero(r), scale, scale - 1)


def expm1(x: Node) -> Node:
    ordinary = with_sign_of(x, _finite_expm1(at_least(x, _NEGLIGIBLE)))
    return unless(x > _FINITE[x.dtype], of_c("expm1")(x), ordinary)


def logistic(x: Node) -> Node:
    return 1 / (1 + exp(-x))


def tanh(x: Node) -> Node:
    grown = _finite_expm1(at_most(times(abs(x), 2), -_NEGLIGIBLE))
    return with_sign_of(x, grown / (grown + 2))


def sinh(x: Node) -> Node:
    grown = _finite_expm1(abs(x))
    ordinary = with_sign_of(x, times(grown + grown / (grown + 1), 0.5))
    return unless(abs(x) > _FINITE[x.dtype], of_c("sinh")(x), ordinary)


def cosh(x: Node) -> Node:
    grown = exp(abs(x))
    return unless(abs(x) > _FINITE[x.dtype], of_c("cosh")(x), fma(grown, 0.5, 0.5 / grown))
