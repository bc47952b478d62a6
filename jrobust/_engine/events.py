"""Locate the events at which a mode changes: a switch is reached or left, or a bound.

A step keeps its modes, so the error control sees a smooth equation. Each guard's Taylor series predicts its zero,
and the step is aimed just short of the first. Heun's method bridges the rest, and the mode changes. If the guard then
still needs the time τ to reach zero, `τ (rates before − rates after)` is added to the state. That is next to nothing,
but its derivative is the saltation matrix, so gradients are right although the steps' ends have none. A step that
passes a guard is taken again.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from .._model.abstract_plant import Time
from .hybrid import Hybrid, hair
from .modes import Crossed, Guards, Modes, Pairs, cancelling
from .state import Joint
from .trees import frozen, larger, smaller, where

# A bridge covers at most this share of the time to the next stop, so that a step still follows it.
_SHARE_OF_ROOM = 0.5
# An event is located as well as need be to this times rtol, as a share of the time elapsed.
_TIMING = 1e-2
# A guard that falls as a power of the time to go, as the level of a draining tank does, has a multiple zero.
# The power is taken to lie between these, and its zero to move by less than this share of a step.
_LEAST_POWER, _MOST_POWER, _STEADY = 1.2, 20, 0.05
# The last of such an approach is bridged by Euler's method, over this times √rtol of its length.
_LAST_OF_APPROACH = 0.1
# A step is too long for a guard whose series misses by this many times its size, or by the second factor
# where the series lacks its leading term.
_UNRESOLVED, _UNRESOLVED_FROM_ZERO = 0.5, 1.5
# A step that is taken again shrinks to no less than the first share. If that fails too, to no more than the second.
_LEAST_RETRY, _MOST_RETRY = 0.03, 0.5


class EventState(NamedTuple):
    """What the steps across one interval remember of its events."""

    modes: Modes
    retry: Time
    """The length at which to try again a step that passed a guard, or infinity."""
    arrival: Time
    """When a multiple zero was last expected."""
    approach: Time
    """How far off it was when that time became steady, or zero."""


class Clock(NamedTuple):
    """Where a step starts in its interval, and the length that the error control proposes."""

    t0: Time
    span: Time
    elapsed: Time
    room: Time
    """Up to the end, or to a jump that comes before."""
    proposed: Time
    rtol: Float[Array, ""]
    is_implicit: Bool[Array, ""]

    @property
    def reach(self) -> Time:
        return smaller(self.proposed, self.span)

    @property
    def inside(self) -> Time:
        """A hair later, so that a signal that jumps here has its new value and slope."""
        return self.elapsed + smaller(hair(self.t0, self.span), self.room / 2)

    @property
    def instant(self) -> Time:
        share = larger(_TIMING * self.rtol, 8 * jnp.finfo(self.span.dtype).eps)
        return share * larger(self.elapsed, self.reach)

    def after(self, delay: Time) -> "Clock":
        return self._replace(elapsed=self.elapsed + delay, room=self.room - delay)

    @property
    def bridge(self) -> Time:
        """The longest time that Heun's method may cover unchecked."""
        longest = jnp.where(self.is_implicit, 0, self.rtol ** (1 / 3) * smaller(self.elapsed, self.proposed))
        return larger(smaller(longest, _SHARE_OF_ROOM * self.room), self.instant)

    def short_of(self, delay: Time) -> Time:
        """The step after which an event can be bridged, even if its `delay` was a little off."""
        return delay - self.after(delay).bridge / 2


class Outlook(NamedTuple):
    """The guards at the start of a step, with all their slopes."""

    guards: Guards
    curvature: Pairs
    changed: Bool[Array, " surfaces"]
    """Those whose mode has just changed. The curvatures are then unknown."""


class Departure(NamedTuple):
    bridged: Time
    """The time up to an event that has just been taken."""
    y: Joint
    event_state: EventState
    outlook: Outlook
    aim: Time
    """The longest step that stops short of the next event."""
    has_arrived: Bool[Array, ""]
    """At a multiple zero, after steps that shrank for no other reason."""


class Review(NamedTuple):
    retry: Time
    """Infinite unless the step passed a guard."""
    is_too_long: Bool[Array, ""]
    """Whether later steps should be shorter too."""


class Events(eqx.Module):
    """The methods of a `Hybrid`."""

    motion: Callable[..., tuple[Joint, Guards]]
    natural: Callable[..., tuple[Modes, Array]]
    settled: Callable[..., Modes]
    projected: Callable[..., Joint]

    def landed(self, elapsed: Time, y: Joint, modes: Modes, dt: Time, rtol: Array) -> Joint:
        """The end of a step, without its drift from the surfaces that hold it."""
        return self.projected(elapsed, y, modes, lax.stop_gradient(jnp.sqrt(rtol) * dt))

    def first_event_state(self, clock: Clock, y: Joint) -> EventState:
        self, y = frozen((self, y))
        modes, near = self.natural(clock.inside, y)

        def settle() -> Modes:
            guards = self.motion(clock.inside, y, modes)[1]
            return self.settled(clock.inside, y, modes, guards, near, jnp.zeros(guards.value.shape, bool))

        never = jnp.full_like(clock.span, jnp.inf)
        return EventState(lax.cond(near.any(), settle, lambda: modes), never, never, jnp.zeros_like(never))

    def depart(self, clock: Clock, y: Joint, event_state: EventState) -> Departure:
        """Take the event that is due, if there is one, and aim at the next."""
        outlook = frozen(self)._outlook(clock, frozen(y), event_state.modes)
        (value, slope, slack, _), curvature = outlook.guards, outlook.curvature
        power = _power(value, slope, curvature)
        to_go = jnp.where((power > _LEAST_POWER) & (slope < 0) & (value > 0), power * value / -slope, jnp.inf)
        event_state = _following(event_state, clock, to_go.min())
        last_of_approach = _LAST_OF_APPROACH * jnp.sqrt(clock.rtol) * event_state.approach
        arrives = to_go <= smaller(last_of_approach, _SHARE_OF_ROOM * clock.room)

        delays = jnp.where(arrives, to_go, _delays(clock, outlook))
        is_due = arrives | (_delays(clock, outlook, less=slack) <= clock.bridge)
        # The earliest goes first, and of those that are due at once, one that is not held.
        crossed = is_due & _only_least(delays + clock.instant * event_state.modes.held[:, None])
        bridged = jnp.where(crossed, delays, 0).sum()
        bridged = jnp.where(arrives.any(), bridged, smaller(bridged, clock.bridge))
        bridged = smaller(bridged, _SHARE_OF_ROOM * clock.room)
        take = lambda: self._take(
            clock, y, event_state.modes, outlook, crossed, bridged, jnp.any(arrives & crossed)
        )
        y, modes, outlook = lax.cond(crossed.any(), take, lambda: (y, event_state.modes, outlook))
        y = self.projected(clock.elapsed + bridged, y, modes, clock.bridge)

        clock = clock.after(bridged)
        delay = jnp.where(outlook.changed[:, None], jnp.inf, _delays(clock, outlook)).min()
        aim = smaller(jnp.where(delay < clock.room, clock.short_of(delay), jnp.inf), event_state.retry)
        event_state = event_state._replace(modes=modes)
        return Departure(bridged, y, event_state, outlook, larger(aim, clock.instant), arrives.any())

    def _outlook(self, clock: Clock, y: Joint, modes: Modes) -> Outlook:
        rates = self.motion(clock.inside, y, modes)[0]
        guards_at = lambda elapsed, y: self.motion(elapsed, y, modes)[1]
        guards, changes = jax.jvp(guards_at, (clock.inside, y), (jnp.ones_like(clock.inside), rates))
        known = lambda change: jnp.where(jnp.isfinite(change), change, 0)
        slope = jnp.where(modes.held[:, None], known(changes.value), guards.slope)
        # In a stiff equation it would be the error of the state, twice magnified.
        curvature = jnp.where(clock.is_implicit, 0, known(changes.slope))
        return Outlook(
            guards._replace(value=_value(guards), slope=slope), curvature, jnp.zeros_like(modes.held)
        )

    def _take(
        self,
        clock: Clock,
        y: Joint,
        modes: Modes,
        outlook: Outlook,
        crossed: Crossed,
        bridged: Time,
        is_multiple: Bool[Array, ""],
    ) -> tuple[Joint, Modes, Outlook]:
        """Bridge the time to a guard's zero, and change the modes there."""
        along = lambda y, time, rates: jax.tree.map(lambda y, rate: cancelling(y, time * rate), y, rates)
        first = self.motion(clock.inside, y, modes)[0]
        # At a multiple zero the rates are singular, so those at the start have to do.
        probed = jnp.where(is_multiple, 0, bridged)
        point = larger(clock.inside, clock.elapsed + probed), along(y, probed, first)
        before, guards = self.motion(*point, modes)

        chosen = lambda pairs: jnp.where(crossed, pairs, 0).sum()
        value = chosen(guards.value)
        slope = chosen(outlook.guards.slope + probed * outlook.curvature)
        # A guard that has jumped past zero, or does not move, has no time of crossing.
        margin = 2 * (clock.bridge * jnp.abs(slope) + chosen(outlook.guards.slack))
        is_near = is_multiple | (jnp.abs(value) <= margin)
        is_timed = (
            is_near & (jnp.abs(value) < clock.span * -slope) & ~jnp.any(crossed & outlook.guards.is_off)
        )
        value -= lax.stop_gradient(jnp.where(is_multiple, value, 0))
        tau = jnp.where(is_timed, value / jnp.where(is_timed, -slope, 1), 0)

        changed = crossed.any(1)
        following = frozen(self).settled(*frozen((*point, modes, guards)), changed & is_near, crossed)
        # These rates only multiply τ, so their own derivatives are of no account.
        there = frozen(self).projected(*frozen(point), following, clock.bridge)
        after, new = frozen(self).motion(frozen(point[0]), there, following)
        both = jax.tree.map(jnp.add, first, before)
        y = along(y, bridged / 2, where(is_multiple, frozen(both), both))
        y = along(y, tau, jax.tree.map(jnp.subtract, before, after))

        slopes = jnp.where((modes.held & following.held)[:, None], outlook.guards.slope, new.slope)
        return y, following, Outlook(new._replace(slope=slopes), jnp.zeros_like(slopes), changed)

    def review(self, clock: Clock, departure: Departure, dt: Time, y1: Joint) -> Review:
        """Whether the step from `departure` to `y1` kept to its modes."""
        self, y1 = frozen((self, y1))
        modes, outlook = departure.event_state.modes, departure.outlook
        clock = clock.after(departure.bridged)
        end = self.motion(clock.elapsed + larger(dt - hair(clock.t0, clock.span), dt / 2), y1, modes)[1]
        end = end._replace(value=_value(end))
        (value, slope, slack, _), curvature = outlook.guards, outlook.curvature
        slack = 2 * larger(slack, end.slack)
        # A mode that was entered a little early needs a moment to come right.
        is_judged = (dt > 2 * clock.instant) & ~(outlook.changed[:, None] & (dt < departure.bridged))
        passed = is_judged & (end.value < smaller(value, 0) - slack - clock.instant * jnp.abs(end.slope))
        miss = jnp.abs(end.value - (value + dt * (slope + dt * curvature / 2)))
        # A distance that its series does not follow may have crossed zero twice.
        allowed = jnp.where((value <= slack) | outlook.changed.any(), _UNRESOLVED_FROM_ZERO, _UNRESOLVED)
        is_lost = is_judged & (miss > allowed * larger(jnp.abs(value), jnp.abs(end.value)) + slack)
        is_lost = jnp.any(is_lost & ~modes.held[:, None]) & ~clock.is_implicit

        fitted = 2 * (end.value - value - slope * dt) / dt**2
        delay = jnp.where(passed, smaller(_first_zero(larger(value, 0), slope, fitted), dt), dt).min()
        retry = larger(clock.short_of(delay), _LEAST_RETRY * dt)
        is_too_long = is_lost | (passed.any() & (departure.event_state.retry < jnp.inf))
        retry = jnp.where(is_too_long, smaller(retry, _MOST_RETRY * dt), retry)
        return Review(jnp.where(passed.any() | is_lost, retry, jnp.inf), is_too_long)


def events_of(hybrid: Hybrid, y: Joint) -> Events:
    """Each method is traced once, and whatever the model closes over becomes a leaf."""
    elapsed = hybrid.system.span
    explicit = lambda method, *arguments: eqx.filter_closure_convert(
        lambda *arguments: method(*arguments), elapsed, y, *arguments
    )
    natural = explicit(hybrid.natural)
    modes, near = natural(elapsed, y)
    pairs = jnp.zeros((len(near), 2), elapsed.dtype)
    settled = explicit(hybrid.settled, modes, Guards(pairs, pairs, pairs, pairs > 0), near, pairs > 0)
    return Events(
        explicit(hybrid.motion, modes), natural, settled, explicit(hybrid.projected, modes, elapsed)
    )


def discounted(error: Joint, y0: Joint, y1: Joint, dt: Time, event_state: EventState, rtol: Array) -> Joint:
    """On the way to a multiple zero, an error counts only as far as it shifts the time of arrival.

    The state vanishes there, so its own size would ask for ever shorter steps. Derivatives do not vanish with it,
    which limits the discount.
    """

    def discount(error: Array, before: Array, after: Array) -> Array:
        size = dt * larger(jnp.abs(before), jnp.abs(after))
        shift = event_state.approach * jnp.abs(after - before)
        return error * jnp.where(shift > size, larger(size / shift, lax.stop_gradient(rtol) ** (1 / 3)), 1)

    return jax.tree.map(discount, *frozen((error, y0, y1)))


def _following(event_state: EventState, clock: Clock, to_go: Time) -> EventState:
    arrival = clock.elapsed + to_go
    is_steady = jnp.abs(arrival - event_state.arrival) <= _STEADY * smaller(to_go, clock.reach)
    approach = jnp.where(is_steady, larger(event_state.approach, smaller(to_go, clock.span)), 0)
    return event_state._replace(arrival=arrival, approach=approach)


def _value(guards: Guards) -> Pairs:
    return jnp.where(guards.is_off, -1, guards.value)


def _power(value: Array, slope: Array, curvature: Array) -> Array:
    """The `m` with which a guard is locally `(t* − t)^m`, or 1."""
    rest = slope**2 - value * curvature
    return jnp.where(_MOST_POWER * rest > slope**2, slope**2 / rest, 1)


def _first_zero(value: Pairs, slope: Pairs, curvature: Pairs) -> Pairs:
    """When `value + slope t + curvature t² / 2`, which starts at zero or above, turns negative, or infinity."""
    discriminant = slope**2 - 2 * value * curvature
    total = jnp.sqrt(larger(discriminant, 0)) + jnp.abs(slope)
    falling = jnp.where(discriminant > 0, 2 * value / total, jnp.inf)
    return jnp.where(slope < 0, falling, jnp.where(curvature < 0, total / -curvature, jnp.inf))


def _delays(clock: Clock, outlook: Outlook, less: Any = 0) -> Pairs:
    """Until each guard, `less` that much, is zero. It is infinite unless it will pass by more than rounding."""
    (value, slope, slack, _), curvature = outlook.guards, outlook.curvature
    is_real = _first_zero(larger(value, 0) + slack, slope, curvature) < 2 * clock.span
    delays = jnp.where(is_real, _first_zero(larger(value - less, 0), slope, curvature), jnp.inf)
    return jnp.where(value + 2 * clock.bridge * larger(slope, 0) < -slack, 0, delays)


def _only_least(pairs: Pairs) -> Crossed:
    index = jnp.arange(pairs.size).reshape(pairs.shape)
    return index == jnp.where(pairs == pairs.min(), index, pairs.size).min()
