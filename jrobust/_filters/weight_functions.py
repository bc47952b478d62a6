"""`Q` and `R` as functions of `(t, x, u)`."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp

from .._engine.symmetric import pivots
from .._model.abstract_plant import Input, State, Time, shape_of
from .._model.arguments import Weight, largest_variance
from .._model.matrices import accepts, evaluate
from .._model.snapshot import Frozen


def check_weight_function(function: Callable[..., Any], name: str, size: int, point: tuple[Any, ...]) -> None:
    if not isinstance(function, Frozen) and not accepts(function, 3):
        raise TypeError(
            f"`{name}` must be numbers or a function of `(t, x, u)`, but it cannot take those three."
        )
    shape = shape_of(evaluate, function, *point)
    if shape not in ((), (size,), (size, size)):
        raise ValueError(
            f"`{name}(t, x, u)` must return a scalar, a vector of length {size} or a {size} by {size} matrix, "
            f"but it has shape {shape}."
        )


def weight_from(function: Callable[..., Any], t: Time, x: State, u: Input, *, definite: bool) -> Weight:
    """A variance of the wrong sign becomes NaN, which stops the run."""
    weight = evaluate(function, t, x, u)
    is_variance = jnp.eye(len(weight), dtype=bool) if weight.ndim == 2 else True
    is_wrong = is_variance & (weight <= 0 if definite else weight < 0)
    if definite and weight.ndim == 2:
        is_wrong |= jnp.any(pivots((weight + weight.T) / 2) <= 0)
    return jnp.where(is_wrong, jnp.nan, jnp.minimum(weight, largest_variance()))
