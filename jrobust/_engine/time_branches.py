"""Warn of a model that branches on time, since a step can pass over a short pulse without seeing it."""

import warnings

import jax.numpy as jnp

from .._model.abstract_plant import AbstractPlant
from .dependence import decides_on_first, may_switch
from .state import Joint
from .system import AbstractSystem


def warn_if_time_branches(system: AbstractSystem, y: Joint) -> None:
    plants = [plant for plant in system.plants if plant is not None and may_switch(plant)]
    if any(_branches(plant, system.measures_continuously(y)) for plant in plants):
        warnings.warn(
            "The model branches on time, and a step may pass over a short pulse without seeing it. Pass the times "
            "at which it switches as `jump_ts=`, or a `max_step=` that is shorter than any pulse.",
            stacklevel=1,
        )


def _branches(plant: AbstractPlant, with_measurement: bool) -> bool:
    t, x, u = plant.origin()

    def model(t: jnp.ndarray, x: jnp.ndarray) -> object:
        # The functions themselves, since those that keep to the bounds make decisions of their own.
        functions = map(plant._as_made, (plant.f, plant.h) if with_measurement else (plant.f,))
        return [jnp.asarray(function(t, x, u, plant.params)) for function in functions], plant.G_at(t, x, u)

    return decides_on_first(model, t, x)
