"""When a run that saves no rows need not stop at every `dt`."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .._engine.dependence import Dependence, dependence
from .._engine.filter import AbstractFilter
from .._engine.integrator import Integrator
from .._engine.runge_kutta import AbstractMemoryless, Merson, PrinceDormand
from .._engine.state import Joint
from .grid import Grid
from .simulated import SimulatedIntervals

# Reverse mode finds each step again from the start of its interval, so intervals stay fairly short.
ROWS_PER_INTERVAL = 64
# Across a kink, Merson's estimate understates the error by about this much.
_CAUTION_AT_KINKS = 10


def free_method(filter: AbstractFilter, intervals: SimulatedIntervals, y: Joint) -> AbstractMemoryless | None:
    """None if anything depends on time or jumps with the state, since a long step could pass over it unseen."""
    if intervals.save or intervals.sample_period is not None:
        return None
    row = jax.tree.map(lambda rows: jax.ShapeDtypeStruct(rows.shape[1:], rows.dtype), intervals.rows)
    time = row, jnp.zeros(())

    def models(time: Any, y: Joint) -> Any:
        forcing = intervals.interval(time[0]).during(filter, time[1], y)
        point = time[1], filter.estimate_in(y.own), forcing.u
        has_model = filter.order == filter.plant.n_states
        return forcing, (filter.plant.f_at(*point), filter.plant.h_at(*point)) if has_model else None

    on_time, on_state = dependence(models, time, y)
    if on_time or on_state == Dependence.JUMPS:
        return None
    # The filter's own terms may depend on time too.
    if dependence(lambda time: intervals.system(time[0]).rates(time[1], y), time)[0]:
        return None
    # A high order gains nothing across a kink, and misjudges its error there.
    return Merson() if on_state == Dependence.KINKS else PrinceDormand()


def coarsened(grid: Grid, integrator: Integrator, method: AbstractMemoryless) -> tuple[Grid, Integrator]:
    last = len(grid.t1) - 1
    ends = np.append(np.arange(0, last, ROWS_PER_INTERVAL), last)
    t1, inside, after, sampled = (column[ends] for column in (grid.t1, grid.inside, grid.after, grid.sampled))
    t0 = grid.t1[np.append(0, ends[:-1])]
    max_steps = min(integrator.max_steps * ROWS_PER_INTERVAL, int(np.iinfo(np.int32).max))
    rtol = integrator.rtol / (_CAUTION_AT_KINKS if isinstance(method, Merson) else 1)
    patience = integrator.patience and integrator.patience * ROWS_PER_INTERVAL
    return (
        Grid(t0, t1, inside, after, sampled, grid.saved),
        dataclasses.replace(
            integrator, method=method, rtol=rtol, steps_freely=True, max_steps=max_steps, patience=patience
        ),
    )
