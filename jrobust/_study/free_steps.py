"""When a run that saves no rows need not stop at every `dt`."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .._engine.dependence import Dependence, dependence
from .._engine.filter import AbstractFilter
from .._engine.integrator import Integrator
from .._engine.runge_kutta import Tsitouras
from .._engine.system import Joint, System
from .grid import Grid
from .simulated import SimulatedCourse

# Reverse mode finds each step again from the start of its interval, so intervals stay fairly short.
ROWS_PER_INTERVAL = 64


def may_step_freely(filter: AbstractFilter, course: SimulatedCourse, y: Joint) -> bool:
    """Whether nothing depends on time or jumps with the state. A long step could pass over either unseen."""
    if course.save or course.sample_period is not None:
        return False
    row = jax.tree.map(lambda rows: jax.ShapeDtypeStruct(rows.shape[1:], rows.dtype), course.rows)
    time = row, jnp.zeros(())

    def models(time: Any, y: Joint) -> Any:
        around = course.interval(time[0]).during(filter, time[1], y)
        point = time[1], y.x, around.u
        has_model = filter.order == filter.plant.n_states
        return around, (filter.plant.f_at(*point), filter.plant.h_at(*point)) if has_model else None

    on_time, on_state = dependence(models, time, y)
    if on_time or on_state == Dependence.JUMPS:
        return False
    # The filter's own terms may depend on time too. Their Jacobians may jump: error control sees to a kink.
    return not dependence(lambda time: System(filter, course.interval(time[0])).rates(time[1], y), time)[0]


def coarsened(grid: Grid, integrator: Integrator) -> tuple[Grid, Integrator]:
    last = len(grid.t1) - 1
    ends = np.append(np.arange(0, last, ROWS_PER_INTERVAL), last)
    t1, inside, after, sampled = (column[ends] for column in (grid.t1, grid.inside, grid.after, grid.sampled))
    t0 = grid.t1[np.append(0, ends[:-1])]
    max_steps = min(integrator.max_steps * ROWS_PER_INTERVAL, int(np.iinfo(np.int32).max))
    return (
        Grid(t0, t1, inside, after, sampled, grid.saved),
        dataclasses.replace(integrator, method=Tsitouras(), max_steps=max_steps),
    )
