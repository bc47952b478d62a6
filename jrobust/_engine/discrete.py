"""Cross one interval of a discrete-time plant, a step at a time."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from .._model.abstract_plant import Time
from .._results import RESULTS
from .integrator import Integrator
from .loop import Cursor, Scheme, loop, loop_with_adjoint
from .state import Joint, Progress
from .system import AbstractSystem
from .trees import where


class Recurrence(eqx.Module):
    """`advance` takes the time elapsed and the state, and also says whether the filter exists there."""

    advance: Callable[[Time, Joint], tuple[Joint, Bool[Array, ""]]]
    span: Float[Array, ""]
    """In steps."""
    dt: float = eqx.field(static=True)


def cross(system: AbstractSystem, progress: Progress, integrator: Integrator, reverse: bool) -> Progress:
    assert system.dt is not None
    count = jnp.floor(lax.stop_gradient(system.span) / system.dt + 0.5)
    advance = lambda elapsed, y: system.advance(elapsed, y)
    progress = progress.failing(count > integrator.max_steps, RESULTS.max_steps_reached)
    if not reverse:
        return loop(_STEPS, Recurrence(advance, count, system.dt), progress, integrator).progress
    explicit = eqx.filter_closure_convert(advance, count, progress.y)
    return loop_with_adjoint(_STEPS, Recurrence(explicit, count, system.dt), progress, integrator)


def _elapsed(recurrence: Recurrence, cursor: Cursor) -> Time:
    return cursor.attempts.astype(recurrence.span.dtype) * recurrence.dt


def _step(recurrence: Recurrence, cursor: Cursor, end: Any, integrator: Integrator) -> tuple[Joint, Array]:
    return recurrence.advance(_elapsed(recurrence, cursor), cursor.progress.y)


def _attempt(recurrence: Recurrence, cursor: Cursor, integrator: Integrator) -> Cursor:
    before = cursor.progress.y
    after, exists = _step(recurrence, cursor, None, integrator)
    progress = cursor.progress._replace(elapsed=_elapsed(recurrence, cursor))
    progress = progress.failing(~exists, RESULTS.riccati_escape).failing(~after.is_finite, RESULTS.not_finite)
    attempts = cursor.attempts + 1
    fraction = attempts.astype(recurrence.span.dtype) / recurrence.span
    progress = progress._replace(y=where(progress.is_healthy, after, before))
    return Cursor(
        progress, jnp.where(progress.is_healthy, fraction, cursor.fraction), attempts, cursor.crawled
    )


_STEPS = Scheme(_attempt, _step)
