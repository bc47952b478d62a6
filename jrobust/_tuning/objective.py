"""What a filter is scored on. A case is whatever picks out one run: for a scenario, the index of a draw."""

import abc
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Int, PRNGKeyArray

from .._engine.filter import Estimator
from .._engine.integrator import Integrator
from .._model.arguments import Weight, with_array_leaves
from .._study.grid import Grid
from .._study.one_draw import Score, score_draw
from .._study.randomness import as_key
from .._study.scenario import Scenario
from .._study.simulate import check_pairing
from .recorded import Recording


class AbstractObjective(eqx.Module):
    @abc.abstractmethod
    def prepare(self, case: Any) -> Any:
        """The part of a run that does not depend on the filter, and so is never differentiated."""

    @abc.abstractmethod
    def score(self, filter: Estimator, P0: Weight, prepared: Any, integrator: Integrator) -> Score: ...

    @property
    @abc.abstractmethod
    def n_intervals(self) -> int: ...

    def cases(self, start: int, count: int) -> Int[np.ndarray, " count"]:
        return np.arange(start, start + count, dtype=np.int32)


class OnScenario(AbstractObjective):
    scenario: Scenario
    grid: Grid
    key: PRNGKeyArray

    @property
    def n_intervals(self) -> int:
        return len(self.grid.t1)

    def prepare(self, case: Int[Array, ""]) -> Any:
        return self.scenario.draw(jax.random.fold_in(self.key, case))

    def score(self, filter: Estimator, P0: Weight, prepared: Any, integrator: Integrator) -> Score:
        scenario = eqx.tree_at(lambda scenario: scenario.P0, self.scenario, P0)
        return score_draw(filter, scenario, prepared, self.grid, integrator)


class OnRecording(AbstractObjective):
    recording: Recording

    @property
    def n_intervals(self) -> int:
        return len(self.recording.record.ts)

    def prepare(self, case: Any) -> None:
        return None

    def score(self, filter: Estimator, P0: Weight, prepared: None, integrator: Integrator) -> Score:
        return self.recording.score(filter, P0, integrator)

    def cases(self, start: int, count: int) -> Int[np.ndarray, " 1"]:
        return np.zeros(1, np.int32)


def make_objective(filter: Estimator, scenario: Any, key: Any) -> OnScenario | OnRecording:
    if isinstance(scenario, Recording):
        scenario.check_against(filter)
        return OnRecording(with_array_leaves(scenario))
    if hasattr(scenario, "ys"):
        raise TypeError("A record needs a starting estimate too. Pass `Recording(record, x0=..., P0=...)`.")
    check_pairing({"filter": filter}, scenario)
    return OnScenario(with_array_leaves(scenario), scenario.grid(), as_key(key))
