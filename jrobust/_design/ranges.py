"""The ranges of parameters that candidates may estimate or allow for."""

from typing import Any

import numpy as np

from .._model.abstract_plant import AbstractPlant
from .._model.plant import Plant
from .._study.distributions import Uniform
from .._study.disturbances import AbstractDisturbance, Held
from .._study.scenario import Scenario


def known_ranges(plant: AbstractPlant, scenario: Any, given: Any = None) -> dict[str, list[Any]]:
    """As plain numbers. By default the plant's own, and the limits within which a scenario draws other parameters."""
    if given is not None and not isinstance(plant, Plant):
        raise TypeError("`ranges` of `design` needs a `Plant`. Give a `LinearPlant` its own `ranges`.")
    if given is not None:
        plant = plant.replace(ranges=given)  # pyright: ignore[reportAttributeAccessIssue]
        scenario = None
    ranges: dict[str, Any] = dict(plant.ranges or {})
    if isinstance(plant, Plant) and isinstance(plant.params, dict):
        for name, field in _drawn(scenario).items():
            field = field.distribution if isinstance(field, Held) else field
            if isinstance(field, Uniform) and name in plant.params and name not in ranges:
                nominal = plant.params[name]
                ranges[name] = np.minimum(field.lo, nominal), np.maximum(field.hi, nominal)
    return {name: [np.asarray(end).tolist() for end in ranges[name]] for name in sorted(ranges)}


def varies(name: str, scenario: Any) -> bool:
    """Whether the scenario changes the parameter during a run."""
    field = _drawn(scenario).get(name)
    return callable(field) or isinstance(field, AbstractDisturbance)


def widths(plant: AbstractPlant, ranges: dict[str, list[Any]]) -> np.ndarray:
    """One for each entry of each parameter, in the order of `augment`."""
    each = (
        np.broadcast_to(np.subtract(hi, lo), np.shape(plant.params[name]))
        for name, (lo, hi) in ranges.items()
    )
    return np.concatenate([np.zeros(0), *map(np.ravel, each)])


def _drawn(scenario: Any) -> dict[str, Any]:
    params = scenario.drawn_params if isinstance(scenario, Scenario) else None
    return params if isinstance(params, dict) else {}
