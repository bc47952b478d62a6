"""The remainder of a division of floats, which is exact."""

import numpy as np

from ..node import Node
from .arithmetic import fma, is_clear_of_limits, of_c, unless, with_sign_of


def fmod(x: Node, y: Node) -> Node:
    dividend, divisor = abs(x), abs(y)
    quotient = (dividend / divisor).apply("floor")
    rest = fma(-quotient, divisor, dividend)
    # The quotient is one too large if the division rounded up to an integer.
    ordinary = with_sign_of(x, (rest < 0).select(rest + divisor, rest))
    is_ordinary = (quotient < 2.0 ** np.finfo(x.dtype).nmant) & is_clear_of_limits(divisor)
    return unless(~is_ordinary, of_c("fmod")(x, y), ordinary)
