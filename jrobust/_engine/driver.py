"""The driver: cross each interval, use its sample, and say how the run ended."""

import abc
import dataclasses
from typing import Any, NamedTuple

import equinox as eqx
import equinox.internal as eqxi
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from .._lanes.primitive import call
from .._model.abstract_plant import Square, Time
from .._results import RESULTS, code_of, result_of
from . import adaptive, chosen_solver
from .diagnosis import diagnose
from .filter import AbstractFilter, Innovation
from .integrator import Integrator
from .roots import least_variance
from .solution import Stop
from .stepping import n_unknowns
from .stiffness import MOST_UNKNOWNS
from .symmetric import diagonal, pack, restore_positivity, unpack
from .system import AbstractInterval, Joint, Progress, System
from .time_branches import warn_if_time_branches
from .trees import frozen, where

_SLIP = 1e-2
_STEPS_OF_GRACE = 20_000


class Used(NamedTuple):
    """What became of a sample."""

    innovation: Innovation
    rejected: Bool[Array, ""]


class AbstractCourse(eqx.Module):
    """The intervals of a run, made one at a time from the rows of a table."""

    rows: eqx.AbstractVar[Any]
    gate: eqx.AbstractVar[Float[Array, " m+1"] | None]
    """The largest normalised innovation that is believed, by the number of channels present."""

    @abc.abstractmethod
    def interval(self, row: Any) -> AbstractInterval: ...

    @abc.abstractmethod
    def report(self, system: System, progress: Progress, used: Used | None) -> Any:
        """What to save at the end of each interval."""


class Outcome(NamedTuple):
    progress: Progress
    result: RESULTS
    t_fail: Time
    reports: Any
    stop: Stop | None


def run(
    filter: AbstractFilter, course: AbstractCourse, progress: Progress, integrator: Integrator
) -> Outcome:
    if integrator.reverse is not None:
        return _run(integrator.reverse, filter, course, progress, integrator)
    return call(_run, filter, course, progress, integrator, layout=integrator.layout)


def current_P(system: System, y: Joint) -> Square:
    u, sample = system.interval.at_end(y)
    if system.filter.integrates_P or sample is not None:
        return unpack(y.P)
    return system.filter.algebraic_P(system.interval.t1, y.x, u, None)[0]


def _run(
    reverse: bool, filter: AbstractFilter, course: AbstractCourse, first: Progress, integrator: Integrator
) -> Outcome:
    cross = adaptive.cross if integrator.solver is None else chosen_solver.cross

    whole = System(filter, course.interval(jax.tree.map(lambda rows: rows[0], course.rows)))
    if not reverse and integrator.max_step is None and integrator.jump_ts is None:
        warn_if_time_branches(whole, first.y)
    first = first._replace(y=whole.confined(first.y))

    def advance(carry: tuple[Progress, Array], row: Any) -> tuple[tuple[Progress, Array], Any]:
        progress, completed = carry
        system = System(filter, course.interval(row))
        crossed = cross(system, progress, _with_budget(integrator, first.y, completed), reverse)
        progress, used = _use_sample(system, _kept_positive(crossed, progress.y), course.gate)
        return (progress, completed + progress.is_healthy), course.report(system, progress, used)

    # Accelerators would otherwise multiply float32 matrices at lower precision.
    with jax.default_matmul_precision("highest"):
        (last, completed), reports = lax.scan(advance, (first, jnp.int32(0)), course.rows)
        evidence = frozen((filter, course, first, last, integrator, completed))
        failed_on_the_way = first.is_healthy & ~last.is_healthy
        zero, y = jnp.zeros(()), frozen(last.y)
        nowhere = Stop(zero, zero, jnp.zeros_like(whole.interval.at_end(y)[0]), y.x, y.x, y.truth, y.truth)
        code, t_fail, stop = last.code, zero, None
        if integrator.diagnoses:
            any_failed = eqxi.unvmap_any(failed_on_the_way)
            code, t_fail, stop = lax.cond(
                any_failed, lambda: _verdict(*evidence), lambda: (last.code, zero, nowhere)
            )
    t0 = frozen(whole.t0)
    t_fail = jnp.where(failed_on_the_way, t_fail, jnp.where(last.is_healthy, jnp.nan, t0))
    code = jnp.where(failed_on_the_way, code, last.code)
    return Outcome(last._replace(code=code), result_of(code), t_fail, reports, stop)


def _verdict(
    filter: AbstractFilter,
    course: AbstractCourse,
    first: Progress,
    last: Progress,
    integrator: Integrator,
    completed: Int[Array, ""],
) -> tuple[Array, Time, Stop]:
    system = System(filter, course.interval(jax.tree.map(lambda rows: rows[completed], course.rows)))
    t_fail = system.interval.t0 + last.elapsed
    if integrator.solver is None:
        code, stop = diagnose(system, last)
        return code, t_fail, stop
    # Another solver's failure may be its own or the filter's. The default one can tell which.
    default = dataclasses.replace(
        integrator, solver=None, controller=None, dt0=None, max_steps=2**16, patience=None
    )
    second = _run(False, filter, course, first, default)
    assert second.stop is not None
    own, its = (last.code, t_fail), (code_of(second.result), second.t_fail)
    return *where(second.progress.is_healthy, own, its), second.stop


def _use_sample(system: System, progress: Progress, gate: Array | None) -> tuple[Progress, Used | None]:
    y = progress.y
    u, sample = system.interval.at_end(y)
    if sample is None:
        return progress, None
    x, P, innovation = system.filter.update(system.interval.t1, y.x, unpack(y.P), u, sample)
    rejected = jnp.array(False)
    if gate is not None:
        limit = jnp.where(jnp.arange(len(gate)) == sample.present.sum(), gate, 0).sum()
        rejected = innovation.normalised > limit
    applies = progress.is_healthy & sample.present.any() & ~rejected
    finite = jnp.isfinite(x.sum() + pack(P).sum())
    updated = _kept_positive(progress._replace(y=system.confined(y._replace(x=x, P=pack(P)))), y)
    failed = progress._replace(elapsed=lax.stop_gradient(system.span)).failing(~finite, RESULTS.not_finite)
    return where(applies, where(finite, updated, failed), progress), Used(innovation, rejected)


def _kept_positive(progress: Progress, before: Joint) -> Progress:
    """Where a variance touches zero, the error of a step may leave it just below. Any more than that is a failure."""
    P, variances = unpack(progress.y.P), diagonal(progress.y.P)
    is_negative = (variances < -_SLIP * diagonal(before.P)) & (variances < -(_SLIP**2) * variances.sum())
    is_negative &= variances < -least_variance(P)
    # In float32, rounding alone can make an ill-conditioned P indefinite.
    is_double = P.dtype == jnp.float64
    P = jnp.where(np.eye(len(P), dtype=bool) & (P < 0), 0, P) if is_double else restore_positivity(P)
    return progress._replace(y=progress.y._replace(P=pack(P))).failing(
        is_negative.any(), RESULTS.negative_variance
    )


def _with_budget(integrator: Integrator, y: Joint, completed: Int[Array, ""]) -> Integrator:
    if integrator.patience is None or n_unknowns(y) > MOST_UNKNOWNS:
        return integrator
    return dataclasses.replace(integrator, budget=_STEPS_OF_GRACE + float(integrator.patience) * completed)
