"""The uncertainty that follows from a plant's `ranges`.

With parameter i at `r_i δ_i` from its nominal value, the plant gains `E1 δ` in dx/dt and `E2 δ` in y, where

    E1[:, i] = r_i ∂f/∂p_i      E2[:, i] = r_i ∂h/∂p_i

That is exact if the model is affine in the parameters, and otherwise right to first order.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .abstract_plant import AbstractPlant, Input, State, Time
from .matrices import evaluate
from .ranges import radii


def sensitivity(
    plant: AbstractPlant, function: Callable[..., Any], t: Time, x: State, u: Input
) -> Float[Array, "rows k"] | None:
    """`E1` for the plant's `f`, or `E2` for its `h`. It is None if the function reads no ranged parameter."""
    assert plant.ranges is not None
    radius = radii(plant.ranges, plant.params)
    nominal = {name: plant.params[name] for name in radius}

    def value(ranged: dict[str, Array]) -> Array:
        return evaluate(plant.confined(function), t, x, u, plant.params | ranged)

    if not _reads_argument(value, nominal):
        return None
    slopes = jax.jacfwd(value)(nominal)
    return jnp.hstack(
        [(slopes[name] * r[None]).reshape(len(slopes[name]), r.size) for name, r in radius.items()]
    )


def deviations(plant: AbstractPlant, params: Any) -> Float[Array, " k"]:
    """The `δ` at which other `params` lie. It is 0 for an entry that they lack, or that has no room to move."""
    assert plant.ranges is not None
    parts = []
    for name, r in radii(plant.ranges, plant.params).items():
        is_shared = isinstance(params, dict) and name in params and jnp.asarray(params[name]).shape == r.shape
        offset = jnp.asarray(params[name]) - plant.params[name] if is_shared else 0
        parts.append(jnp.ravel(offset / jnp.where(r > 0, r, jnp.inf)))
    return jnp.concatenate(parts)


def _reads_argument(function: Callable[[Any], Array], argument: Any) -> bool:
    jaxpr = jax.make_jaxpr(function)(argument).jaxpr
    read = [*jaxpr.outvars, *(variable for equation in jaxpr.eqns for variable in equation.invars)]
    return any(variable is given for variable in read for given in jaxpr.invars)
