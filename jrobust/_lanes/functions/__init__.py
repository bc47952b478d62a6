"""The elementary functions in vector form, by the names of JAX's primitives.

Each is within four ulps. Arguments that are huge or special take a rare branch to the C library, and only
their own lanes read its result.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from ..node import Node
from . import angles, exponential, logarithmic, power, remainder, trigonometric
from .arithmetic import of_c


def _folding(
    function: Callable[..., Node], twin: Callable[..., Any], portable: Callable[..., Node] | None = None
) -> Callable[..., Node]:
    """Constants go to NumPy's twin of the function. The `portable` one is by default C's of the same name."""
    in_c = portable or of_c(function.__name__)

    def rule(*args: Node) -> Node:
        if not all(arg.is_constant for arg in args):
            return (in_c if args[0].graph.is_portable else function)(*args)
        with np.errstate(all="ignore"):
            return args[0].like(twin(*(np.float64(arg.detail) for arg in args)))

    return rule


FUNCTIONS: dict[str, Callable[..., Node]] = {
    "sin": _folding(trigonometric.sin, np.sin),
    "cos": _folding(trigonometric.cos, np.cos),
    "tan": _folding(trigonometric.tan, np.tan),
    "asin": _folding(angles.asin, np.arcsin),
    "acos": _folding(angles.acos, np.arccos),
    "atan": _folding(angles.atan, np.arctan),
    "atan2": _folding(angles.atan2, np.arctan2),
    "exp": _folding(exponential.exp, np.exp),
    "exp2": _folding(exponential.exp2, np.exp2),
    "expm1": _folding(exponential.expm1, np.expm1),
    "logistic": _folding(
        exponential.logistic, lambda x: 1 / (1 + np.exp(-x)), lambda x: 1 / (1 + of_c("exp")(-x))
    ),
    "sinh": _folding(exponential.sinh, np.sinh),
    "cosh": _folding(exponential.cosh, np.cosh),
    "tanh": _folding(exponential.tanh, np.tanh),
    "log": _folding(logarithmic.log, np.log),
    "log2": _folding(logarithmic.log2, np.log2),
    "log1p": _folding(logarithmic.log1p, np.log1p),
    "asinh": _folding(logarithmic.asinh, np.arcsinh),
    "acosh": _folding(logarithmic.acosh, np.arccosh),
    "atanh": _folding(logarithmic.atanh, np.arctanh),
    "pow": _folding(power.power, np.float_power, power.portable_power),
    "rem": _folding(remainder.fmod, np.fmod),
    "cbrt": _folding(of_c("cbrt"), np.cbrt, of_c("cbrt")),
    **{name: of_c(name) for name in ("erf", "erfc", "nextafter")},
}
