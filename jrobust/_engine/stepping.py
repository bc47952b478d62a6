"""One step across a part of an interval, and the choice of the next."""

import math
from collections.abc import Callable
from typing import Any

import diffrax
import equinox as eqx
import equinox.internal as eqxi
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from .._model.space import Space
from .._results import RESULTS
from .error_norm import Trial, natural_units, squared_error
from .events import Clock, Departure, Events, discounted
from .extrapolation import linearly_implicit_step
from .integrator import Integrator
from .loop import Cursor, at_start
from .state import Joint, Progress
from .stiffness import MOST_UNKNOWNS, next_regime
from .symmetric import diagonal
from .trees import frozen, larger, smaller, where

# A pole shows as a run of shrinking steps, in which the state doubles in a tiny share of the time elapsed.
_IMMINENT, _STEPS_TO_CONFIRM = 1e-5, 12
# A share of the interval that is no simple fraction, so that a periodic forcing cannot hide between the stages.
_FIRST_STEP = 0.381966
# The next step is this share of the one that would just pass, and between these multiples of the last.
_SAFETY, _FACTOR_MIN, _FACTOR_MAX = 0.85, 0.1, 5
_HOPELESS = 7.5
_STRETCH, _ROUNDING_OF_TIMES = 1.05, 1e-3
# A step of this many roundings of the time locates a jump as well as can be, and passes if it is finite.
_RESOLUTION = 4


class Equation(eqx.Module):
    """All that stepping needs of a system. Its functions take the time elapsed and the state."""

    rates: Callable[[Array, Joint], Joint] | None
    """None if it has `events`, which then give the rates in each mode."""
    t0: Float[Array, ""]
    span: Float[Array, ""]
    negligible_power: Callable[[Array, Joint], Array]
    events: Events | None
    spaces: tuple[tuple[int, Space], ...] = eqx.field(static=True)


def first_cursor(equation: Equation, progress: Progress, integrator: Integrator) -> Cursor:
    cursor = at_start(equation, progress, integrator)
    if equation.events is None:
        return cursor
    return cursor._replace(
        event_state=equation.events.first_event_state(_clock(equation, cursor, integrator), progress.y)
    )


def _clock(equation: Equation, cursor: Cursor, integrator: Integrator) -> Clock:
    progress = cursor.progress
    elapsed = cursor.fraction * equation.span
    room = _next_stop(equation, cursor, integrator.jump_ts) * equation.span - elapsed
    clock = Clock(
        equation.t0, equation.span, elapsed, room, progress.step, integrator.rtol, progress.regime.is_implicit
    )
    return frozen(clock)


def depart(equation: Equation, cursor: Cursor, integrator: Integrator) -> tuple[Cursor, Departure | None]:
    """The cursor after any event that is due. That stands only if the step from it is accepted."""
    if equation.events is None or cursor.event_state is None:
        return cursor, None
    departure = equation.events.depart(
        _clock(equation, cursor, integrator), cursor.progress.y, cursor.event_state
    )
    fraction = cursor.fraction + lax.stop_gradient(departure.bridged / equation.span)
    progress = cursor.progress._replace(y=departure.y)
    return cursor._replace(progress=progress, fraction=fraction, event_state=departure.event_state), departure


def n_unknowns(y: Joint) -> int:
    return sum(leaf.size for leaf in jax.tree.leaves(y))


def _may_go_implicit(y: Joint, integrator: Integrator) -> bool:
    return integrator.switches and n_unknowns(y) <= MOST_UNKNOWNS


def step(equation: Equation, cursor: Cursor, end: Array, integrator: Integrator) -> tuple[Joint, Joint]:
    """The state at the fraction `end` of the interval, and its error."""
    y0 = cursor.progress.y
    is_implicit = cursor.progress.regime.is_implicit
    first, last = cursor.fraction * equation.span, end * equation.span

    def rates(elapsed: Any, y: Joint, _: Any = None) -> Joint:
        if integrator.jump_ts is not None:
            elapsed = jnp.clip(elapsed, *_clear_of_jumps(equation.t0, first, last, integrator.jump_ts))
        if equation.events is not None and cursor.event_state is not None:
            return equation.events.motion(jnp.asarray(elapsed), y, cursor.event_state.modes)[0]
        assert equation.rates is not None
        return equation.rates(elapsed, y)

    explicit = lambda last: integrator.method.step(
        diffrax.ODETerm(rates), first, last, y0, None, None, False
    )[:2]
    if not _may_go_implicit(y0, integrator):
        y1, error = explicit(last)
    else:
        # The method that is not in use takes a step of no length, so that it cannot overflow.
        length = jnp.where(is_implicit, last - first, 0)
        units = lax.stop_gradient(natural_units(y0))
        implicit = lambda: linearly_implicit_step(rates, first, length, y0, units)
        tried = lax.cond(eqxi.unvmap_any(is_implicit), implicit, lambda: (y0, y0))
        y1, error = where(is_implicit, tried, explicit(jnp.where(is_implicit, first, last)))
        y1 = y1.map_P(lambda after, before: _unsettled(before, after, cursor.progress.spent), y0)
    if equation.events is not None and cursor.event_state is not None:
        y1 = equation.events.landed(last, y1, cursor.event_state.modes, last - first, integrator.rtol)
    states = y1.states
    for i, space in equation.spaces:
        states[i] = space.project(states[i])
    return y1.with_states(states), error


def step_again(equation: Equation, cursor: Cursor, end: Array, integrator: Integrator) -> tuple[Joint, Joint]:
    """The arithmetic of an accepted `attempt`."""
    return step(equation, depart(equation, cursor, integrator)[0], end, integrator)


def _clear_of_jumps(t0: Array, first: Array, last: Array, jump_ts: Array) -> tuple[Array, Array]:
    """The ends of a step, each moved a hair inside if a jump lies there, so that it cannot leak in."""
    hair = _RESOLUTION * jnp.finfo(first.dtype).eps * (jnp.abs(t0) + last)
    margin = lambda end: lax.stop_gradient(jnp.where((jnp.abs(jump_ts - (t0 + end)) <= hair).any(), hair, 0))
    earliest, latest = first + margin(first), last - margin(last)
    return jnp.where(margin(first) > 0, earliest, -jnp.inf), jnp.where(margin(last) > 0, latest, jnp.inf)


def _unsettled(before: Array, after: Array, count: Array) -> Array:
    """A `P` that has settled to the last bit is moved by one, up and down in turn.

    Otherwise an unstable step would show no error, and only the derivatives would blow up.
    """
    nudge = jnp.finfo(after.dtype).eps * jnp.where(count % 2 < 1, 1, -1)
    return jnp.where(after == before, after * (1 + nudge), after)


def _next_stop(equation: Equation, cursor: Cursor, jump_ts: Array | None) -> Any:
    """The fraction of the interval at which the next jump lies, or 1."""
    if jump_ts is None:
        return 1
    t0, span = lax.stop_gradient((equation.t0, equation.span))
    rounding = 2 * jnp.finfo(span.dtype).eps * (jnp.abs(t0) + span)
    ts = jnp.append(lax.stop_gradient(jump_ts), jnp.inf)
    jump = ts[jnp.searchsorted(ts, t0 + cursor.fraction * span + rounding, side="right")] - t0
    return jnp.where(jump < span - rounding, jump / span, 1)


def _target(
    equation: Equation, cursor: Cursor, integrator: Integrator
) -> tuple[Float[Array, ""], Bool[Array, ""]]:
    """Where the next step ends, stretched a little so as not to leave a sliver, and whether it is cut short."""
    proposed, per_span = cursor.progress.step, 1 / lax.stop_gradient(equation.span)
    length = lax.stop_gradient(jnp.where(proposed < jnp.inf, proposed * per_span, _FIRST_STEP))
    reach = _STRETCH * length
    if integrator.max_step is not None:
        length = smaller(length, integrator.max_step * per_span)
        reach = smaller(reach, (1 + _ROUNDING_OF_TIMES) * integrator.max_step * per_span)
    stop = _next_stop(equation, cursor, integrator.jump_ts)
    stops = cursor.fraction + reach >= stop
    return jnp.where(stops, stop, cursor.fraction + length), stops


def _step_factor(size: Array, integrator: Integrator) -> Float[Array, ""]:
    """The error goes as about the step to the method's order, which is a power of two. `size` is its square."""
    excess = jnp.sqrt(size)
    for _ in range(round(math.log2(integrator.method.order(None) or 1))):
        excess = jnp.sqrt(excess)
    return jnp.where(excess < _HOPELESS, smaller(_SAFETY / excess, _FACTOR_MAX), _FACTOR_MIN)


def _magnitude(y: Joint) -> Float[Array, ""]:
    parts = *y.states, *(diagonal(belief.P) for belief in y.beliefs)
    return sum((jnp.abs(part).sum() for part in parts), jnp.zeros(()))


def attempt(equation: Equation, cursor: Cursor, integrator: Integrator) -> Cursor:
    progress = cursor.progress
    span = lax.stop_gradient(equation.span)
    start, departure = depart(equation, cursor, integrator)
    end, is_cut_short = _target(equation, start, integrator)
    if departure is not None:
        aimed = start.fraction + departure.aim / span
        is_cut_short |= aimed < end
        end = smaller(aimed, end)
    y0 = start.progress.y
    y1, error = step(equation, start, end, integrator)
    eps = jnp.finfo(span.dtype).eps
    dt = (end - start.fraction) * span
    before = start.fraction * span
    if departure is not None:
        error = discounted(error, y0, y1, dt, departure.event_state, integrator.rtol)
    is_stalling = cursor.attempts > integrator.max_steps // 2
    trial = Trial(y0, y1, error, dt, before, span, is_stalling, dict(equation.spaces))
    size = lax.stop_gradient(squared_error(trial, equation.negligible_power(before, y0), integrator))

    is_finite = (size == size) & (_magnitude(y1) < jnp.inf)
    shortest = _RESOLUTION * eps * before
    is_forced = is_finite & (size > 1) & (dt <= 2 * shortest)
    accepted = (size <= 1) | is_forced
    factor = _step_factor(size, integrator)
    # A step that was cut short says little about the next one.
    proposed = jnp.where(is_cut_short & (factor > 1), larger(dt * factor, progress.step), dt * factor)
    proposed = jnp.where(is_finite, larger(shortest, proposed), proposed)
    event_state = None
    if equation.events is not None and departure is not None and cursor.event_state is not None:
        review = equation.events.review(_clock(equation, cursor, integrator), departure, dt, y1)
        accepted &= review.retry == jnp.inf
        proposed = jnp.where(review.is_too_long, smaller(review.retry, proposed), proposed)
        proposed = jnp.where(accepted & departure.has_arrived, larger(before, proposed), proposed)
        modes = where(accepted, departure.event_state.modes, cursor.event_state.modes)
        event_state = departure.event_state._replace(modes=modes, retry=review.retry)
    fraction = jnp.where(accepted, end, cursor.fraction)
    elapsed = fraction * span
    attempts = cursor.attempts + 1
    unfinished = fraction < 1

    growth = _magnitude(y1) - _magnitude(y0)
    crawling = (_IMMINENT * elapsed * growth > dt * _magnitude(y0)) & (factor < 1.01)
    crawled = jnp.where(accepted, jnp.where(crawling | is_forced, cursor.crawled + 1, 0), cursor.crawled)
    exhausted = attempts >= integrator.max_steps
    if integrator.budget is not None:
        exhausted |= progress.spent >= integrator.budget
    regime = progress.regime
    if _may_go_implicit(y0, integrator):
        room = smaller(span - elapsed, integrator.max_step or jnp.inf)
        regime = jax.tree.map(
            lax.stop_gradient,
            next_regime(regime, n_unknowns(y0), elapsed - cursor.fraction * span, proposed, room),
        )
    is_lost = crawled >= _STEPS_TO_CONFIRM
    progress = (
        Progress(
            where(accepted, y1, progress.y), proposed, progress.code, elapsed, progress.spent + 1, regime
        )
        .failing(unfinished & is_lost & crawling, RESULTS.estimate_diverged)
        .failing(unfinished & (is_lost | ~(proposed > 2 * eps * elapsed + eps**3 * span)), RESULTS.not_finite)
        .failing(unfinished & exhausted, RESULTS.max_steps_reached)
    )
    return Cursor(progress, fraction, attempts, crawled, event_state)
