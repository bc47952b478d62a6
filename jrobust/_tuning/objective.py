"""What a filter is scored on. A case is whatever picks out one run: for a scenario, the index of a draw."""

import abc
from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PRNGKeyArray

from .._engine.filter import Estimator
from .._engine.integrator import Integrator
from .._engine.trees import where
from .._model.arguments import Weight, float_type, with_array_leaves
from .._results import RESULTS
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


class OnRecordings(AbstractObjective):
    """One case, which runs them all: the sum of their error energies, or their joint likelihood."""

    recordings: tuple[Recording, ...]
    shares: Float[np.ndarray, " recordings"]
    """Of the measurements that count."""
    has_own_P0: bool = eqx.field(static=True)

    @property
    def n_intervals(self) -> int:
        return max(len(recording.record.ts) for recording in self.recordings)

    def prepare(self, case: Any) -> None:
        return None

    def score(self, filter: Estimator, P0: Weight, prepared: None, integrator: Integrator) -> Score:
        scores = [
            each.score(filter, each.P0 if self.has_own_P0 else P0, integrator) for each in self.recordings
        ]
        if len(scores) == 1:
            return scores[0]
        if self.recordings[0].reference is None:
            value = jnp.exp(
                sum(self.shares[i] * jnp.log(score.error_energy) for i, score in enumerate(scores))
            )
        else:
            value = sum(score.error_energy for score in scores)
        first_failure = scores[0]
        for score in scores[1:]:
            first_failure = where(first_failure.result == RESULTS.successful, score, first_failure)
        return Score(jnp.asarray(value), first_failure.result, first_failure.t_fail)

    def cases(self, start: int, count: int) -> Int[np.ndarray, " 1"]:
        return np.zeros(1, np.int32)


def on_recordings(filter: Estimator, recordings: Sequence[Recording], has_own_P0: bool) -> OnRecordings:
    for recording in recordings:
        recording.check_against(filter)
    counts = np.array([recording.n_measurements for recording in recordings])
    shares = (counts / max(counts.sum(), 1)).astype(float_type())
    return OnRecordings(with_array_leaves(tuple(recordings)), shares, has_own_P0)


def make_objective(filter: Estimator, scenario: Any, key: Any) -> OnScenario | OnRecordings:
    if isinstance(scenario, Recording):
        return on_recordings(filter, [scenario], has_own_P0=False)
    check_scenario(filter, scenario)
    return OnScenario(with_array_leaves(scenario), scenario.grid(), as_key(key))


def check_scenario(filter: Estimator, scenario: Any) -> None:
    if hasattr(scenario, "ys"):
        raise TypeError("A record needs a starting estimate too. Pass `Recording(record, x0=..., P0=...)`.")
    check_pairing({"filter": filter}, scenario)
