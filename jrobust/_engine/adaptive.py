"""Cross one interval with the default solver, by steps that each trajectory chooses for itself.

The loop steps the Diffrax solver directly. `diffeqsolve` would cost more to enter than one step does.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from .._results import RESULTS
from .error_norm import squared_error
from .integrator import Integrator
from .symmetric import diagonal
from .system import Joint, Progress, System
from .trees import larger, smaller, where

_TERM = diffrax.ODETerm(lambda elapsed, y, system: system.rates(elapsed, y))
# A pole shows as a run of shrinking steps, in which the state doubles in a tiny share of the time elapsed.
_IMMINENT, _STEPS_TO_CONFIRM = 1e-5, 12
# A share of the interval that is no simple fraction, so that a periodic forcing cannot hide between the stages.
_FIRST_STEP = 0.381966
# The next step is this share of the one that would just pass, and between these multiples of the last.
_SAFETY, _FACTOR_MIN, _FACTOR_MAX = 0.85, 0.1, 5
_HOPELESS = 7.5
_STRETCH, _ROUNDING_OF_TIMES = 1.05, 1e-3


class _Cursor(NamedTuple):
    progress: Progress
    fraction: Float[Array, ""]
    attempts: Int[Array, ""]
    crawled: Int[Array, ""]


class _Explicit(eqx.Module):
    rates: Callable[[Array, Joint], Joint]
    span: Float[Array, ""]


_Equation = System | _Explicit


def cross(system: System, progress: Progress, integrator: Integrator, reverse: bool) -> Progress:
    if not reverse:
        return _loop(system, progress, integrator).progress
    # A custom derivative sees only its arguments, so whatever the model closes over has to become one.
    rates = eqx.filter_closure_convert(lambda elapsed, y: system.rates(elapsed, y), system.span, progress.y)
    y, progress = _with_adjoint(
        (_Explicit(rates, system.span), progress.y), lax.stop_gradient(progress), integrator
    )
    return lax.stop_gradient(progress)._replace(y=y)


def _step(
    system: _Equation, y: Joint, start: Array, end: Array, integrator: Integrator
) -> tuple[Joint, Joint]:
    return integrator.method.step(_TERM, start * system.span, end * system.span, y, system, None, False)[:2]


def _target(system: _Equation, cursor: _Cursor, max_step: float | None) -> Float[Array, ""]:
    """Where the next step ends, stretched a little so as not to leave a sliver."""
    step, per_span = cursor.progress.step, 1 / lax.stop_gradient(system.span)
    length = lax.stop_gradient(jnp.where(step < jnp.inf, step * per_span, _FIRST_STEP))
    reach = _STRETCH * length
    if max_step is not None:
        length = smaller(length, max_step * per_span)
        reach = smaller(reach, (1 + _ROUNDING_OF_TIMES) * max_step * per_span)
    return jnp.where(cursor.fraction + reach >= 1, 1, cursor.fraction + length)


def _attempt(system: _Equation, cursor: _Cursor, integrator: Integrator) -> _Cursor:
    progress, end = cursor.progress, _target(system, cursor, integrator.max_step)
    y0, (y1, error) = progress.y, _step(system, progress.y, cursor.fraction, end, integrator)
    span = lax.stop_gradient(system.span)
    dt = (end - cursor.fraction) * span
    size = lax.stop_gradient(squared_error(y0, y1, error, dt, integrator))
    accepted = size <= 1

    # The error goes as about the step to the solver's order, which is a power of two. `size` is its square.
    excess = jnp.sqrt(size)
    for _ in range(round(math.log2(integrator.method.order(_TERM) or 1))):
        excess = jnp.sqrt(excess)
    wanted = smaller(_SAFETY / excess, _FACTOR_MAX)
    factor = jnp.where(excess < _HOPELESS, wanted, _FACTOR_MIN)
    # A step cut short by the end of the interval says little about the next one.
    step = jnp.where((end == 1) & (factor > 1), larger(dt * factor, progress.step), dt * factor)
    fraction = jnp.where(accepted, end, cursor.fraction)
    elapsed = fraction * span
    attempts = cursor.attempts + 1
    unfinished = fraction < 1

    magnitude = lambda y: jnp.abs(y.x).sum() + jnp.abs(diagonal(y.P)).sum() + jnp.abs(y.truth).sum()
    growth = magnitude(y1) - magnitude(y0)
    crawling = (_IMMINENT * elapsed * growth > dt * magnitude(y0)) & (factor < 1.01)
    crawled = jnp.where(accepted, jnp.where(crawling, cursor.crawled + 1, 0), cursor.crawled)
    exhausted = attempts >= integrator.max_steps
    if integrator.budget is not None:
        exhausted |= progress.spent >= integrator.budget
    eps = jnp.finfo(dt.dtype).eps
    progress = (
        Progress(where(accepted, y1, y0), step, progress.code, elapsed, progress.spent + 1)
        .failing(unfinished & (crawled >= _STEPS_TO_CONFIRM), RESULTS.estimate_diverged)
        .failing(unfinished & ~(step > 2 * eps * elapsed + eps**3 * span), RESULTS.not_finite)
        .failing(unfinished & exhausted, RESULTS.max_steps_reached)
    )
    return _Cursor(progress, fraction, attempts, crawled)


def _first(progress: Progress) -> _Cursor:
    return _Cursor(progress, jnp.zeros(()), jnp.int32(0), jnp.int32(0))


def _loop(system: _Equation, progress: Progress, integrator: Integrator) -> _Cursor:
    goes_on = lambda cursor: cursor.progress.is_healthy & (cursor.fraction < 1) & (system.span > 0)
    return lax.while_loop(goes_on, lambda cursor: _attempt(system, cursor, integrator), _first(progress))


@eqx.filter_custom_vjp
def _with_adjoint(moving: tuple[_Explicit, Joint], progress: Progress, integrator: Integrator) -> Any:
    progress = _loop(moving[0], progress._replace(y=moving[1]), integrator).progress
    return progress.y, progress


@_with_adjoint.def_fwd
def _(perturbed: Any, moving: tuple[_Explicit, Joint], progress: Progress, integrator: Integrator) -> Any:
    last = _loop(moving[0], progress._replace(y=moving[1]), integrator)
    return (last.progress.y, last.progress), (last.attempts, last.fraction)


@_with_adjoint.def_bwd
def _(
    reached: Any, grads: Any, perturbed: Any, moving: Any, progress: Progress, integrator: Integrator
) -> Any:
    """Undo the steps from the last to the first, finding each again from an anchor at most √steps before it.

    Rejected steps, which may have overflowed, are skipped, so they cannot put NaN into a gradient.
    """
    (system, y), (attempts, end) = moving, reached
    tuned, fixed = eqx.partition(system, perturbed[0])
    first = _first(progress._replace(y=y))
    stride = jnp.ceil(jnp.sqrt(attempts.astype(y.x.dtype)))

    def undo(state: Any) -> Any:
        remaining, anchor, end, y_grad, system_grad = state
        wanted = remaining - 1
        anchor = where(anchor.attempts > wanted, first, anchor)
        next_anchor = jnp.floor(wanted / stride) * stride

        def redo(pair: tuple[_Cursor, _Cursor]) -> tuple[_Cursor, _Cursor]:
            cursor = _attempt(system, pair[0], integrator)
            return cursor, where(cursor.attempts == next_anchor, cursor, pair[1])

        cursor, anchor = lax.while_loop(lambda pair: pair[0].attempts < wanted, redo, (anchor, anchor))
        step = lambda tuned, y: _step(eqx.combine(tuned, fixed), y, cursor.fraction, end, integrator)[0]
        more, earlier = jax.vjp(step, tuned, cursor.progress.y)[1](y_grad)
        pulled = earlier, jax.tree.map(jnp.add, system_grad, more)
        return wanted, anchor, cursor.fraction, *where(cursor.fraction < end, pulled, (y_grad, system_grad))

    y_grad = Joint(*(jnp.zeros_like(a) if g is None else g for a, g in zip(y, grads[0])))
    state = attempts, first, end, y_grad, jax.tree.map(jnp.zeros_like, tuned)
    *_, y_grad, system_grad = lax.while_loop(lambda state: state[0] > 0, undo, state)
    return system_grad, eqx.filter(y_grad, perturbed[1])
