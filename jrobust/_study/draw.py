"""One outcome of a scenario."""

from typing import Any, NamedTuple

import equinox as eqx
from jaxtyping import Array

from .._model.abstract_plant import AbstractPlant, State
from .paths import AbstractPath

SIGNALS = ("u", "w", "v", "delta")
PARAMS_PREFIX = "params."
"""A parameter's slot and path are named by this and its own name."""


class Draw(NamedTuple):
    """`plant` has the true parameters, except for those that have a path."""

    plant: AbstractPlant
    x0: State
    x0_hat: State
    paths: dict[str, AbstractPath]

    @property
    def varying(self) -> list[str]:
        """The names of the paths that are parameters."""
        return [name for name in self.paths if name not in SIGNALS]

    def params_at(self, values: dict[str, Array]) -> Any:
        """The true parameters, given the values of the paths."""
        varying = {name.removeprefix(PARAMS_PREFIX): values[name] for name in self.varying}
        return self.plant.params | varying if varying else self.plant.params

    def plant_at(self, values: dict[str, Array]) -> AbstractPlant:
        return with_params(self.plant, self.params_at(values)) if self.varying else self.plant


def with_params(plant: AbstractPlant, params: dict[str, Any]) -> AbstractPlant:
    return eqx.tree_at(lambda plant: plant.params, plant, params)
