"""Sine, cosine and tangent. All three of one argument share their reduction and their two polynomials."""

import math

from ..node import Node
from .arithmetic import (
    DOUBLE,
    SINGLE,
    bits_of,
    fma,
    has_sign_bit,
    nearest_integer,
    of_c,
    polynomial,
    rarely,
    times,
    unless,
)

# Three parts that sum to π/2. Each is positive, so that the reduction keeps the sign of a zero.
_HALF_PI = {
    DOUBLE: (1.5707963267948966, 6.123233995736765e-17, 1.0828566739219139e-32),
    SINGLE: (1.5707963, 7.5497894e-08, 5.3903025e-15),
}
# Beyond this, the rounding of 2/π would take the remainder out of the polynomials' interval.
_LARGEST_REDUCED = {DOUBLE: 2.0**38, SINGLE: 2.0**16}
# Chebyshev fits in z = r², on [0, 0.617] and [0, 0.63], of (sin r − r) / r³ and of (cos r − 1) / r².
_SINE = {
    DOUBLE: (-0.16666666666666666, 0.008333333333330946, -0.000198412698367542, 2.7557316100283695e-06,
             -2.5051131372218632e-08, 1.5918095236696272e-10),
    SINGLE: (-0.16666664, 0.008332723, -0.00019582524),
}  # fmt: skip
_COSINE = {
    DOUBLE: (-0.5, 0.04166666666666664, -0.0013888888888880764, 2.4801587293685802e-05,
             -2.755731556368349e-07, 2.0875886316733245e-09, -1.1367973821512816e-11),
    SINGLE: (-0.5, 0.04166665, -0.0013887533, 2.4456634e-05),
}  # fmt: skip


def _reduced(x: Node) -> tuple[Node, Node, Node]:
    """The low bits of k, sin r and cos r, where x = k π/2 + r and |r| is at most about π/4."""
    k, quadrant = nearest_integer(x, 2 / math.pi)
    first, second, third = _HALF_PI[x.dtype]
    rough = fma(k, -second, fma(k, -first, x))
    # The third part matters only where r is tiny, so the polynomials need not wait for it.
    r = fma(k, -third, rough)
    z = times(rough, rough)
    cube = fma(r, z, 0)  # Adding +0 makes sin(−0) come out as −0.
    sine = fma(cube, polynomial(z, _SINE[x.dtype]), r)
    cosine = fma(z, polynomial(z, _COSINE[x.dtype]), 1)
    return quadrant, sine, cosine


def _is_odd(quadrant: Node) -> Node:
    return has_sign_bit(quadrant << 8 * quadrant.dtype.itemsize - 1)


def _negated_in_lower_half(value: Node, quadrant: Node) -> Node:
    """The second bit of the quadrant flips the sign."""
    sign = (quadrant << 8 * quadrant.dtype.itemsize - 2) & bits_of(value.like(-0.0))
    return (bits_of(value) ^ sign).view(value.dtype)


def _is_large(x: Node) -> Node:
    return abs(x) > _LARGEST_REDUCED[x.dtype]


def _sine_and_cosine(x: Node) -> tuple[Node, Node]:
    is_large = _is_large(x)
    slow_sine, slow_cosine = rarely(is_large, [of_c("sin")(x), of_c("cos")(x)])
    quadrant, sine, cosine = _reduced(x)
    is_odd = _is_odd(quadrant)
    return (
        is_large.select(slow_sine, _negated_in_lower_half(is_odd.select(cosine, sine), quadrant)),
        is_large.select(slow_cosine, _negated_in_lower_half(is_odd.select(sine, cosine), quadrant + 1)),
    )


def sin(x: Node) -> Node:
    return _sine_and_cosine(x)[0]


def cos(x: Node) -> Node:
    return _sine_and_cosine(x)[1]


def tan(x: Node) -> Node:
    quadrant, sine, cosine = _reduced(x)
    is_odd = _is_odd(quadrant)
    return unless(_is_large(x), of_c("tan")(x), is_odd.select(-cosine, sine) / is_odd.select(sine, cosine))
