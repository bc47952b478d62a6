"""The driver: cross each interval, jump at its end, and say how the run ended."""

import abc
import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import equinox.internal as eqxi
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Int

from .._lanes.primitive import call
from .._model.abstract_plant import Time
from .._results import RESULTS, code_of, result_of
from . import adaptive, chosen_solver, discrete
from .diagnosis import diagnose
from .integrator import Integrator
from .positivity import positive_after_flow
from .solution import Stop
from .state import Joint, Progress
from .stepping import n_unknowns
from .stiffness import MOST_UNKNOWNS
from .system import AbstractSystem
from .time_branches import warn_if_time_branches
from .trees import frozen, where

_STEPS_OF_GRACE = 20_000


class AbstractIntervals(eqx.Module):
    """The intervals of a run, made one at a time from the rows of a table."""

    rows: eqx.AbstractVar[Any]

    @abc.abstractmethod
    def system(self, row: Any) -> AbstractSystem: ...

    @abc.abstractmethod
    def report(self, system: Any, progress: Progress, jumped: Any) -> Any:
        """What to save at the end of each interval. `jumped` is what the system's `jump` said."""

    def system_at(self, index: Any) -> AbstractSystem:
        return self.system(jax.tree.map(lambda column: column[index], self.rows))


class Outcome(NamedTuple):
    progress: Progress
    result: RESULTS
    t_fail: Time
    reports: Any
    stop: Stop | None


def run(intervals: AbstractIntervals, progress: Progress, integrator: Integrator) -> Outcome:
    if integrator.reverse is not None:
        return _run(integrator.reverse, intervals, progress, integrator)
    return call(_run, intervals, progress, integrator, layout=integrator.layout)


def _run(reverse: bool, intervals: AbstractIntervals, first: Progress, integrator: Integrator) -> Outcome:
    opening = intervals.system_at(0)
    cross = _method_for(opening, integrator)
    if not reverse and opening.dt is None and integrator.max_step is None and integrator.jump_ts is None:
        warn_if_time_branches(opening, first.y)
    first = first._replace(y=opening.confined(first.y))

    def advance(carry: tuple[Progress, Array], row: Any) -> tuple[tuple[Progress, Array], Any]:
        progress, completed = carry
        system = intervals.system(row)
        progress = system.depart(progress)
        crossed = cross(system, progress, _with_budget(integrator, first.y, completed), reverse)
        looks_closer = integrator.diagnoses or integrator.switches
        progress, jumped = system.jump(
            positive_after_flow(crossed, progress.y, system if looks_closer else None)
        )
        return (progress, completed + progress.is_healthy), intervals.report(system, progress, jumped)

    # Accelerators would otherwise multiply float32 matrices at lower precision.
    with jax.default_matmul_precision("highest"):
        (last, completed), reports = lax.scan(advance, (first, jnp.int32(0)), intervals.rows)
        failed_on_the_way = first.is_healthy & ~last.is_healthy
        zero = jnp.zeros(())
        code, t_fail, stop = last.code, zero, None
        if integrator.diagnoses:
            evidence = frozen((intervals, first, last, integrator, completed))
            y = frozen(last.y)
            nowhere = Stop(zero, zero, jnp.zeros_like(opening.input_at(zero, y)), y.states, y.states)
            code, t_fail, stop = lax.cond(
                eqxi.unvmap_any(failed_on_the_way),
                lambda: _verdict(*evidence),
                lambda: (last.code, zero, nowhere),
            )
    t_fail = jnp.where(failed_on_the_way, t_fail, jnp.where(last.is_healthy, jnp.nan, frozen(opening.t0)))
    code = jnp.where(failed_on_the_way, code, last.code)
    return Outcome(last._replace(code=code), result_of(code), t_fail, reports, stop)


def _method_for(system: AbstractSystem, integrator: Integrator) -> Callable[..., Progress]:
    if system.dt is None:
        return adaptive.cross if integrator.solver is None else chosen_solver.cross
    if integrator.solver is not None:
        raise TypeError(
            "A discrete-time plant has no equation to integrate. Drop `solver`, `stepsize_controller` and `dt0`."
        )
    return discrete.cross


def _verdict(
    intervals: AbstractIntervals,
    first: Progress,
    last: Progress,
    integrator: Integrator,
    completed: Int[Array, ""],
) -> tuple[Array, Time, Stop]:
    system = intervals.system_at(completed)
    t_fail = system.t0 + last.elapsed
    if integrator.solver is None:
        code, stop = diagnose(system, last)
        return code, t_fail, stop
    # Another solver's failure may be its own or the filter's. The default one can tell which.
    default = dataclasses.replace(
        integrator, solver=None, controller=None, dt0=None, max_steps=2**16, patience=None
    )
    second = _run(False, intervals, first, default)
    assert second.stop is not None
    its_verdict = code_of(second.result), second.t_fail
    return *where(second.progress.is_healthy, (last.code, t_fail), its_verdict), second.stop


def _with_budget(integrator: Integrator, y: Joint, completed: Int[Array, ""]) -> Integrator:
    if integrator.patience is None or n_unknowns(y) > MOST_UNKNOWNS:
        return integrator
    return dataclasses.replace(integrator, budget=_STEPS_OF_GRACE + float(integrator.patience) * completed)
