"""Catch a model that reads past the end of `x` or `u`, which JAX would silently clamp."""

from collections.abc import Callable
from typing import Any

import jax
from jax.extend.core import Literal

from .matrices import evaluate
from .snapshot import Frozen


def check_indexing(function: Callable[..., Any], name: str, t: Any, x: Any, u: Any, params: Any) -> Any:
    """Trace `function` once, and return the shape of its result."""
    if not callable(function):
        raise TypeError(f"`{name}` must be a function of (t, x, u, params), but it is {function!r:.60}.")
    sizes = f"x has {len(x)} entries (`n_states`) and u has {len(u)} (`n_inputs`)"
    try:
        if isinstance(function, Frozen):
            traced = function.trace.traced.jaxpr
        else:
            traced = jax.make_jaxpr(lambda t, x, u: evaluate(function, t, x, u, params))(t, x, u)
    except jax.errors.JAXTypeError as error:
        raise TypeError(
            f"`{name}` cannot be traced by JAX. Use jax.numpy in place of numpy or math, and jnp.where in "
            f"place of `if`. {str(error).splitlines()[0]}"
        ) from error
    except (IndexError, TypeError, ValueError, KeyError) as error:
        raise ValueError(
            f"`{name}(t, x, u, params)` fails when {sizes}: {type(error).__name__}: {error}"
        ) from error
    # A constant index past the end is traced as `dynamic_slice(x, select_n(index < 0, index, index + n))`.
    vectors, constants = traced.jaxpr.invars[1:3], {}
    for equation in traced.jaxpr.eqns:
        operands: list[Any] = list(equation.invars)
        if equation.primitive.name == "select_n" and isinstance(operands[1], Literal):
            constants[equation.outvars[0]] = operands[1].val
        elif equation.primitive.name == "dynamic_slice" and any(operands[0] is v for v in vectors):
            index = operands[1].val if isinstance(operands[1], Literal) else constants.get(operands[1], 0)
            if not -operands[0].aval.shape[0] <= index < operands[0].aval.shape[0]:
                raise ValueError(f"`{name}` reads entry {int(index)}, but {sizes}.")
    return traced.out_avals[0].shape
