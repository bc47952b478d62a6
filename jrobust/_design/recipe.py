"""A filter as plain data, from which it is built again on a plant."""

import dataclasses
from typing import Any

from .._engine.filter import Estimator
from .._filters.bank import FilterBank
from .._filters.extended_hinf import ExtendedHInfFilter
from .._filters.extended_kalman import ExtendedKalmanFilter
from .._filters.extended_robust import ExtendedRobustFilter
from .._filters.robust_sdre import RobustSDREFilter
from .._filters.unscented import UnscentedKalmanFilter
from .._linear.robust_filter import RobustHInfFilter
from .._linear.state_space_filter import StateSpaceFilter
from .._model.abstract_plant import AbstractPlant
from .plant_changes import CHANGES

FAMILIES: dict[str, Any] = {
    family.__name__: family
    for family in (
        ExtendedKalmanFilter,
        UnscentedKalmanFilter,
        ExtendedHInfFilter,
        ExtendedRobustFilter,
        RobustSDREFilter,
        RobustHInfFilter,
        StateSpaceFilter,
    )
}
"""All that a saved file can ask for."""


@dataclasses.dataclass(frozen=True)
class Recipe:
    """It holds only what JSON can.

    Attributes:
        family: The name of the filter's class.
        arguments: Those of its constructor, after the plant.
        changes: What is done to the plant first, in order: names in `CHANGES`, with their arguments.
        bank: For a bank of such filters, the further arguments of `FilterBank.from_ranges`.
    """

    family: str
    arguments: dict[str, Any]
    changes: dict[str, dict[str, Any]] = dataclasses.field(default_factory=dict)
    bank: dict[str, Any] | None = None

    def build(self, plant: AbstractPlant) -> Estimator:
        for name, arguments in self.changes.items():
            plant = CHANGES[name].apply(plant, **arguments)
        filter = FAMILIES[self.family](plant, **self.arguments)
        return filter if self.bank is None else FilterBank.from_ranges(filter, **self.bank)
