"""Warn of a model that branches on time, since a step can pass over a short pulse without seeing it."""

import warnings
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from .._model.abstract_plant import AbstractPlant, Time, zero
from .dependence import decisions_on_first, may_switch
from .state import Joint
from .system import AbstractSystem

_COMPARISONS = {"lt", "le", "gt", "ge"}


def warn_if_time_branches(system: AbstractSystem, y: Joint) -> None:
    plants = [plant for plant in system.plants if plant is not None and may_switch(plant)]
    culprits = [
        f"scenario's `{name}`" for name, signal in system.functions_of_time.items() if _may_pulse(signal)
    ]
    if any(_branches(plant, system.measures_continuously(y)) for plant in plants):
        culprits.append("model")
    for culprit in culprits:
        warnings.warn(
            f"The {culprit} branches on time, and a step may pass over a short pulse without seeing it. Pass the "
            "times at which it switches as `jump_ts=`, or a `max_step=` that is shorter than any pulse.",
            stacklevel=1,
        )


def _may_pulse(signal: Callable[[Time], Any]) -> bool:
    """A single threshold on `t` makes a lasting change, which no step can miss."""
    jaxpr = jax.make_jaxpr(lambda t, _: signal(t))(zero(), zero()).jaxpr
    decisions = decisions_on_first(jaxpr)
    if len(decisions) != 1:
        return bool(decisions)
    (decision,) = decisions
    reads_t = any(operand is jaxpr.invars[0] for operand in decision.invars)
    return not (decision.primitive.name in _COMPARISONS and reads_t and decision.outvars[0].aval.size == 1)


def _branches(plant: AbstractPlant, with_measurement: bool) -> bool:
    t, x, u = plant.origin()

    def model(t: jnp.ndarray, x: jnp.ndarray) -> object:
        # The functions themselves, since those that keep to the bounds make decisions of their own.
        functions = map(plant._as_made, (plant.f, plant.h) if with_measurement else (plant.f,))
        return [jnp.asarray(function(t, x, u, plant.params)) for function in functions], plant.G_at(t, x, u)

    return bool(decisions_on_first(jax.make_jaxpr(model)(t, x).jaxpr))
