"""The elementary functions, by the names of JAX's primitives."""

from collections.abc import Callable

from .node import Node

_OF_C = "sin cos tan asin acos atan atan2 sinh cosh tanh asinh acosh atanh exp exp2 expm1 log log1p pow cbrt erf erfc nextafter"


def _of_c(name: str) -> Callable[..., Node]:
    return lambda *args: args[0].graph.library(name, *args)


FUNCTIONS: dict[str, Callable[..., Node]] = {name: _of_c(name) for name in _OF_C.split()}
FUNCTIONS["logistic"] = lambda a: 1 / (1 + FUNCTIONS["exp"](-a))
