"""Catch a model that reads past the end of `x` or `u`, which JAX would silently clamp."""

from collections.abc import Callable
from typing import Any

import jax

from .uncertainty import evaluate


def check_indexing(function: Callable[..., Any], name: str, t: Any, x: Any, u: Any, params: Any) -> Any:
    """Trace `function` once, and return the shape of its result."""
    if not callable(function):
        raise TypeError(f"`{name}` must be a function of (t, x, u, params), but it is {function!r:.60}.")
    sizes = f"x has {len(x)} entries (`n_states`) and u has {len(u)} (`n_inputs`)"
    try:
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
    vectors = traced.jaxpr.invars[1:]
    for equation in traced.jaxpr.eqns:
        if equation.primitive.name == "dynamic_slice" and any(equation.invars[0] is v for v in vectors):
            vector, index = equation.invars[:2]
            if getattr(index, "val", 0) >= vector.aval.shape[0]:  # pyright: ignore
                raise ValueError(f"`{name}` reads entry {index.val}, but {sizes}.")  # pyright: ignore
    return traced.out_avals[0].shape
