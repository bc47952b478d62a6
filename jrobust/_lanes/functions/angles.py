"""The inverse trigonometric functions, each as the angle of a point."""

import math

from ..node import Node
from .arithmetic import (
    DOUBLE,
    SINGLE,
    fma,
    has_sign_bit,
    is_clear_of_limits,
    of_c,
    polynomial,
    times,
    unless,
    with_sign_of,
)

_TAN_EIGHTH_PI = math.sqrt(2) - 1
# A Chebyshev fit in z = t², on [0, 0.1716], of (atan t − t) / t³.
_ATAN = {
    DOUBLE: (-0.3333333333333333, 0.19999999999995513, -0.1428571428466518, 0.11111111015146714,
             -0.0909090457366906, 0.07692183087342026, -0.06664509989818045, 0.058581362519061465,
             -0.05085383488842831, 0.03922974453661223, -0.019174543572021332),
    SINGLE: (-0.3333333, 0.1999954, -0.14263946, 0.107436314, -0.06451597),
}  # fmt: skip


def _in_first_quadrant(y: Node, x: Node) -> Node:
    """The point is turned back by 0, π/4 or π/2, whichever leaves it within π/8 of the axis."""
    is_flat = y <= times(x, _TAN_EIGHTH_PI)
    is_steep = x <= times(y, _TAN_EIGHTH_PI)
    turn = is_flat.select(0, is_steep.select(math.pi / 2, x.like(math.pi / 4)))
    t = is_flat.select(y, is_steep.select(-x, y - x)) / is_flat.select(x, is_steep.select(y, y + x))
    z = times(t, t)
    return turn + fma(times(t, z), polynomial(z, _ATAN[t.dtype]), t)


def _in_upper_half(y: Node, x: Node) -> Node:
    angle = _in_first_quadrant(y, abs(x))
    return has_sign_bit(x).select(math.pi - angle, angle)


def _other_leg(x: Node) -> Node:
    return fma(-x, x, 1).apply("sqrt")


def atan(x: Node) -> Node:
    return with_sign_of(x, _in_first_quadrant(abs(x), x.like(1)))


def atan2(y: Node, x: Node) -> Node:
    ordinary = with_sign_of(y, _in_upper_half(abs(y), x))
    return unless(~is_clear_of_limits(abs(y) + abs(x)), of_c("atan2")(y, x), ordinary)


def asin(x: Node) -> Node:
    return with_sign_of(x, _in_first_quadrant(abs(x), _other_leg(x)))


def acos(x: Node) -> Node:
    return _in_upper_half(_other_leg(x), x)
