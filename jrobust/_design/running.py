"""How a tuned candidate behaves on a record: whether its `P` is honest, and what a step costs."""

import timeit
from typing import Any

import equinox as eqx
import jax
import numpy as np

from .._engine.checks import as_start
from .._engine.diagnostics import diagnostics
from .._engine.escalation import run_as_needed
from .._engine.estimate import run_estimator
from .._engine.filter import Estimator
from .._engine.integrator import Integrator, SolverOptions, make_integrator
from .._engine.solution import Estimate
from .._model.arguments import with_array_leaves
from .._model.records import Samples, Signal
from .._results import RESULTS
from .._study.one_draw import Simulation
from .._study.scenario import Scenario
from .._study.simulate import simulate_checked
from .._tuning.recorded import Recording
from .entrant import Task
from .evidence import Consistency, Evidence

_N_SIMULATED = 16
_N_TIMINGS = 5


def observe(evidence: Evidence, task: Task) -> list["Replay"]:
    """Fill in the consistency, and return runs of the filter alone: on each log, or on one simulated record."""
    filter = evidence.tuned.filter
    data = task.data.unseen
    if isinstance(data, list):
        runs = [Replay(filter, each, task.options) for each in data]
        evidence.consistency = _of_innovations([(run.estimate, each.start) for run, each in zip(runs, data)])
        return runs
    keys = jax.random.split(task.simulation_key, _N_SIMULATED)
    simulations = [simulate_checked(filter, data, key, task.options) for key in keys]
    if not (simulations := [each for each in simulations if each.result == RESULTS.successful]):
        return []
    from_innovations = _of_innovations([(each.estimate, 0.0) for each in simulations])
    evidence.consistency = from_innovations or _of_errors(filter, simulations)
    run = Replay(filter, _as_recording(simulations[0], data), task.options)
    return [run] if run.estimate.result == RESULTS.successful else []


class Replay:
    """`estimate` without its checks and with flat arguments, since those would take longer than a short record."""

    def __init__(self, filter: Estimator, recording: Recording, options: SolverOptions) -> None:
        start = as_start(filter, recording.x0, recording.P0)
        self._arguments = with_array_leaves((filter, recording.record, start, None))
        self.estimate = run_as_needed(self._run, make_integrator(options))

    def _run(self, integrator: Integrator) -> Estimate:
        arrays, rest = eqx.partition((*self._arguments, integrator), eqx.is_array)
        leaves, structure = jax.tree.flatten(jax.device_put(arrays))
        compiled = jax.jit(lambda *leaves: run_estimator(*eqx.combine(structure.unflatten(leaves), rest)))
        self._again = lambda: compiled(*leaves)
        return self._again()

    def seconds_for_each_row(self) -> float:
        seconds = timeit.repeat(lambda: self._again().x.block_until_ready(), repeat=_N_TIMINGS, number=1)
        return min(seconds) / len(self.estimate.ts)


def _as_recording(simulation: Simulation, scenario: Scenario) -> Recording:
    run = jax.device_get(simulation)
    measured = ~np.isnan(run.y).all(1)
    kind = Signal if scenario.sample_period is None else Samples
    record = kind(run.ts[measured], run.y[measured], run.u[measured])
    return Recording(record, x0=run.estimate.x[0], P0=np.diag(run.estimate.P[0]))


def _of_innovations(runs: list[tuple[Estimate, Any]]) -> Consistency | None:
    """Each run counts from the time beside it."""
    if runs[0][0].innovations is None or not np.any(runs[0][0].P):
        return None
    totals = np.zeros(2)
    for estimate, start in runs:
        squares, _, channels = jax.device_get(jax.jit(Estimate.innovation_scores)(estimate))
        counts = np.asarray(estimate.ts) >= np.asarray(start)
        totals += squares[counts].sum(), channels[counts].sum()
    return Consistency("innovations", float(totals[0] / totals[1])) if totals[1] else None


def _of_errors(filter: Estimator, simulations: list[Simulation]) -> Consistency | None:
    if not np.any(simulations[0].estimate.P):
        return None
    means = []
    for each in simulations:
        n_extra = each.estimate.x.shape[1] - each.x.shape[1]
        truth = np.pad(each.x, ((0, 0), (0, n_extra)), constant_values=np.nan)
        if (nees := diagnostics(filter, each.estimate, reference=truth).nees) is not None:
            means.append(nees.mean)
    return Consistency("errors", float(np.mean(means))) if means else None
