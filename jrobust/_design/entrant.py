"""One candidate in the race: a run of `tune`'s stages that can be paused after each step, and dropped."""

import dataclasses
from collections.abc import Callable
from typing import Any

import numpy as np
from jaxtyping import PRNGKeyArray

from .._engine.filter import Estimator
from .._engine.integrator import SolverOptions, make_integrator
from .._filters.bank import FilterBank
from .._linear.state_space_filter import StateSpaceFilter
from .._model.abstract_plant import AbstractPlant
from .._model.arguments import with_array_leaves
from .._tuning.descent import Standing
from .._tuning.holdout import Split, split
from .._tuning.knobs import Knobs, Theta
from .._tuning.optimiser import default_optimiser
from .._tuning.settings import every_knob, spare_knobs
from .._tuning.stages import Stages
from .._tuning.tuning_run import TuningRun
from .candidates import Candidate
from .clock import Clock, Stopped
from .effort import Effort
from .entry_scouting import scout_entries
from .recipe import Recipe
from .turns import Pausable

_N_DRAWS = 128
_TRAINING_RTOL = 1e-4
_JUDGING_RTOL = 1e-5
"""Ample for differences of a few per cent."""
_N_RECENT = 3
"""The steps over which a candidate's standing is averaged."""


@dataclasses.dataclass(frozen=True)
class Task:
    """What all candidates share. The same keys give them the same draws and the same first attacks."""

    plant: AbstractPlant
    data: Split
    tuning_key: PRNGKeyArray
    attack_key: PRNGKeyArray
    simulation_key: PRNGKeyArray
    effort: Effort
    options: SolverOptions
    clock: Clock
    bar: Stages

    @property
    def is_simulated(self) -> bool:
        return not isinstance(self.data.seen, list)


class _Run(TuningRun):
    """It trains from where scouting ended."""

    def scout(self) -> Theta:
        return super()._find_start()

    def _find_start(self) -> Theta:
        return self.theta


class Entrant(Stages):
    """It stands in for its run's progress bar, which is where the run can be paused or stopped.

    Attributes:
        risk: The latest figure of its training. It is comparable between entrants at the same step.
        failure: Why it is out of the ranking, if it is.
        dropped: When and why its tuning was ended early.
    """

    def __init__(self, candidate: Candidate, task: Task) -> None:
        self.candidate = candidate
        self.name = candidate.name
        self.task = task
        self.recipe: Recipe | None = None
        self.run: _Run = None  # pyright: ignore[reportAttributeAccessIssue]
        self.risk = np.inf
        self.failure: str | None = None
        self.dropped: str | None = None
        self.share_of_budget: float | None = None
        """That at which its present work stops. None lets it finish."""
        self._training: Pausable | None = None
        self._risks: list[float] = []

    def attempt(self, work: Callable[[], Any], share_of_budget: float | None) -> None:
        """Whatever goes wrong is this candidate's failure, and leaves the others alone."""
        self.share_of_budget = share_of_budget
        try:
            work()
        except Stopped:
            pass
        except Exception as error:
            is_explained = isinstance(error, ValueError | TypeError | RuntimeError)
            self.failure = str(error) if is_explained else f"{type(error).__name__}: {error}"

    def enter(self) -> None:
        made = self.candidate.make()
        self.recipe = made if isinstance(made, Recipe) else None
        filter = made.build(self.task.plant) if isinstance(made, Recipe) else made
        seen, unseen = self.task.data
        data = split(filter, seen, None if self.task.is_simulated else unseen, attack=False)
        filter, P0 = with_array_leaves((filter, data.first.P0))
        spare = spare_knobs(filter) if self.task.effort.has_adversary else []
        knobs = Knobs(filter, P0, _tunable(filter), spare)
        options: SolverOptions = {"rtol": _TRAINING_RTOL, **self.task.options}
        self.run = _Run(filter, knobs, data, self.task.tuning_key, "max", _N_DRAWS, options, self)
        judging = make_integrator({"rtol": _JUDGING_RTOL, **self.task.options})
        self.run.exact = dataclasses.replace(judging, switches=self.run.rough.switches)

    def scout(self) -> None:
        def on_round(theta: Theta, reached: Standing) -> None:
            self.run.theta = theta
            self.risk = np.inf if reached.failures else reached.risk
            self.report(f"{reached.risk:.4g}")

        start = self.run.scout()
        on_round(start, self.run.trainer.best_of(start[None], self.run.cases)[1])
        scout_entries(self.run.trainer, start, self.run.cases, on_round)

    @property
    def n_steps(self) -> int:
        return len(self.run.visited)

    @property
    def is_training(self) -> bool:
        has_ended = self._training is not None and self._training.is_finished
        return not (self.failure or self.dropped or has_ended)

    def take_step(self) -> None:
        self._training = self._training or Pausable(self._train)
        self._training.advance()

    def stop_training(self) -> None:
        if self._training is not None:
            self._training.cancel()

    def _train(self) -> None:
        effort = self.task.effort
        optimiser = default_optimiser(effort.steps, effort.has_adversary)
        if effort.has_adversary:
            self.run.train_against_adversary(optimiser, effort.steps, may_stop_early=True)
        else:
            self.run.train_on_draws(optimiser, effort.steps)

    def begin(self, stage: str) -> None:
        self.report(stage.lower())

    def report(self, text: str) -> None:
        self.task.bar.report(f"{self.name}: {text}")
        if self.share_of_budget is not None:
            self.task.clock.check(self.share_of_budget)

    def step(self, text: str) -> None:
        assert self._training is not None
        run = self.run
        # Near a cliff the attacks are scaled down. Short of it, energy grows with the square of their size.
        size = 1 if run.descent is None else min(run.descent.game.size, 1)
        self._risks.append(run.losses[-1] / size**2)
        self.risk = float(np.mean(self._risks[-_N_RECENT:]))
        # What is kept if no further step follows. An adversary improves too, so its figures cannot be compared.
        run.chosen_step = self.n_steps - 1 if run.descent else int(np.argmin(run.losses))
        run.theta = run.visited[run.chosen_step]
        self.task.bar.report(f"{self.name}: {text}")
        self._training.pause()


def _tunable(filter: Estimator) -> list[str] | None:
    if isinstance(filter, StateSpaceFilter):
        return ["A", "B", "C"]
    is_interacting = isinstance(filter, FilterBank) and filter.transition is not None
    return every_knob(filter) + ["transition"] * is_interacting or None
