"""The set within which an adversary may move one field, in coordinates of order one, and where it starts."""

import abc
import math
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .._engine.symmetric import inverse, square_root
from .._model.arguments import weight_matrix
from .._study.distributions import AbstractBounded
from .._study.disturbances import EnergyBudget, Piecewise, Slot
from .._study.grid import n_slots
from .._study.randomness import Randomness, Shape

_SHARE_ON_EDGE = 0.75
"""Of the starts in a set. The worst case is usually on its edge, but need not be."""
_SHARE_SWITCHING = 0.3
"""Of the starts that vary in time. The others are constant, since fast changes average out."""
_FAR = 1e3
"""A random point this many times as far from the centre projects to a corner or the edge."""
_PULSE_WIDTHS = 0.002, 0.2
"""The least and greatest width of a pulse, as shares of the run."""


class Pulses(NamedTuple):
    """When the disturbances of each start act. They act together, as those that throw a filter off must."""

    time: Float[np.ndarray, "starts 1"]
    width: Float[np.ndarray, "starts 1"]
    """Infinite for a start that is spread over the run."""

    @classmethod
    def draw(cls, random: np.random.Generator, t1: float, is_pulse: Bool[np.ndarray, " starts"]) -> "Pulses":
        early, narrow = random.random((2, len(is_pulse), 1))
        least, greatest = _PULSE_WIDTHS
        width = t1 * greatest * (least / greatest) ** narrow
        # Most are early, since losing track then costs most.
        return cls(t1 * early**3, np.where(is_pulse[:, None], width, np.inf))

    def envelopes(self, count: int, period: float) -> Float[np.ndarray, "starts count"]:
        distance = (period * (np.arange(count) + 0.5) - self.time) / np.maximum(self.width, period / 2)
        return np.exp(-(distance**2) / 2)


class AbstractAdmissibleSet(eqx.Module):
    @abc.abstractmethod
    def point(self, random: Randomness) -> Array:
        """What `starts` needs from the field's own distribution. The rest is NumPy, which does not compile."""

    @abc.abstractmethod
    def starts(
        self, points: np.ndarray, centre: np.ndarray, pulses: Pulses, random: np.random.Generator
    ) -> np.ndarray:
        """One for each point, yet to be projected."""

    @abc.abstractmethod
    def project(self, coordinates: Array) -> Array: ...

    @abc.abstractmethod
    def centre(self, point: Array) -> Array: ...

    @abc.abstractmethod
    def field(self, coordinates: Array) -> Any: ...


class Constants(AbstractAdmissibleSet):
    """One point of a bounded distribution for the whole run."""

    bounds: AbstractBounded
    name: str = eqx.field(static=True)
    shape: Shape = eqx.field(static=True)

    def point(self, random: Randomness) -> Array:
        return self.bounds.coordinates(random, self.shape)

    def starts(
        self, points: np.ndarray, centre: np.ndarray, pulses: Pulses, random: np.random.Generator
    ) -> np.ndarray:
        is_on_edge = random.random(len(points)) < _SHARE_ON_EDGE
        return centre + np.where(is_on_edge, _FAR, 1).reshape(-1, *[1] * (points.ndim - 1)) * (
            points - centre
        )

    def project(self, coordinates: Array) -> Array:
        return self.bounds.project(coordinates)

    def centre(self, point: Array) -> Array:
        return self.bounds.centre(point)

    def field(self, coordinates: Array) -> Any:
        return self.bounds.value(coordinates, self.name, self.shape)


class Schedules(AbstractAdmissibleSet):
    """A point of a bounded distribution for each of `count` periods."""

    each: Constants
    count: int = eqx.field(static=True)
    period: float = eqx.field(static=True)

    def point(self, random: Randomness) -> Array:
        return self.each.point(random)

    def starts(
        self, points: np.ndarray, centre: np.ndarray, pulses: Pulses, random: np.random.Generator
    ) -> np.ndarray:
        """Constants, and square waves between opposite points that switch at the pulse."""
        offsets = self.each.starts(points, centre[:, 0], pulses, random)[:, None] - centre
        chance, rate = random.random((2, len(points), 1))
        switches = np.floor((np.arange(self.count) - pulses.time / self.period) / self.count**rate)
        signs = np.where(chance < _SHARE_SWITCHING, 1 - 2 * (switches % 2), 1)
        return centre + signs.reshape(*signs.shape, *[1] * (points.ndim - 1)) * offsets

    def project(self, coordinates: Array) -> Array:
        return jax.vmap(self.each.project)(coordinates)

    def centre(self, point: Array) -> Array:
        return jnp.broadcast_to(self.each.centre(point), (self.count, *point.shape))

    def field(self, coordinates: Array) -> Piecewise:
        return Piecewise(jax.vmap(self.each.field)(coordinates), self.period)


class BudgetedSignals(AbstractAdmissibleSet):
    """Coordinates with a mean square of 1 spend the whole budget."""

    budget: EnergyBudget
    slot: Slot = eqx.field(static=True)

    def point(self, random: Randomness) -> Array:
        return jnp.zeros(())

    def starts(
        self, points: np.ndarray, centre: np.ndarray, pulses: Pulses, random: np.random.Generator
    ) -> np.ndarray:
        _, count, size = centre.shape
        noise = random.normal(size=(len(points), count, size))
        # Starts range from white to nearly constant, so that some are near whichever frequency hurts most.
        memory = 1 - float(count) ** -random.random((len(points), 1))
        low_pass = 1 / (1 - memory * np.exp(-2j * np.pi * np.fft.rfftfreq(count)))
        coloured = np.fft.irfft(np.fft.rfft(noise, axis=1) * low_pass[:, :, None], count, axis=1)
        signals = coloured * pulses.envelopes(count, self.slot.period)[:, :, None]
        return signals / np.sqrt(np.mean(signals**2, axis=(1, 2), keepdims=True))

    def project(self, coordinates: Array) -> Array:
        return coordinates / jnp.maximum(jnp.sqrt(jnp.mean(coordinates**2)), 1)

    def centre(self, point: Array) -> Array:
        return jnp.zeros((n_slots(self.slot.t1, self.slot.period), math.prod(self.slot.shape)))

    def field(self, coordinates: Array) -> Piecewise:
        count, size = coordinates.shape
        slot = self.slot
        durations = np.diff(np.append(slot.period * np.arange(count), slot.t1))
        root = square_root(inverse(weight_matrix(self.budget.weight, size)))
        scale = jnp.sqrt(self.budget.energy / (coordinates.size * jnp.asarray(durations, coordinates.dtype)))
        return Piecewise((scale[:, None] * (coordinates @ root.T)).reshape(count, *slot.shape), slot.period)
