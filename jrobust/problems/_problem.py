"""A plant with what is needed to study it."""

import dataclasses

from .._engine.filter import Estimator
from .._model.abstract_plant import AbstractPlant
from .._study.scenario import Scenario


@dataclasses.dataclass(frozen=True)
class Problem:
    """A plant, a scenario, and filters by name. The command line tunes and runs the first by default."""

    plant: AbstractPlant
    scenario: Scenario
    filters: dict[str, Estimator]
