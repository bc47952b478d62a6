"""The mode of each switch and bound, which stays fixed during a step, and the guards that say when it must change."""

import abc
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from .._model.abstract_plant import State, Time

Pairs = Float[Array, "surfaces 2"]
"""Two guards for each surface: one against leaving its mode downward, and one against leaving it upward."""
Crossed = Bool[Array, "surfaces 2"]

# A sum that is within this many roundings of its terms counts as zero.
_CANCELLED = 16


class Modes(NamedTuple):
    side: Float[Array, " surfaces"]
    held: Bool[Array, " surfaces"]
    """Whether the state slides on the switch, or rests on the bound."""


class Guards(NamedTuple):
    """The modes last while each `value` is positive. It is a distance, or the margin of a force that holds."""

    value: Pairs
    slope: Pairs
    """Of a distance. That of a force is not known, and is zero here."""
    slack: Pairs
    """How much of the value is mere rounding."""
    is_off: Crossed
    """Whether a surface that held the state has jumped away from it, as when an input sets where it lies."""


class AbstractSurfaces(abc.ABC):
    """The switches or the bounds of one state, near one point."""

    @abc.abstractmethod
    def natural(self) -> tuple[Modes, Bool[Array, " surfaces"]]:
        """The modes that the state's position suggests, and which surfaces are too near for that to tell."""

    @abc.abstractmethod
    def motion(self, modes: Modes, rate: State) -> tuple[State, Guards]:
        """The `rate` with the forces that hold the state, and the guards."""

    @abc.abstractmethod
    def settled(
        self, modes: Modes, guards: Guards, near: Bool[Array, " surfaces"], crossed: Crossed
    ) -> Modes:
        """The modes that follow, if the state is `near` some surfaces, and may have `crossed` one of the `guards`."""

    @abc.abstractmethod
    def projected(self, modes: Modes, x: State, longest: Time) -> State:
        """`x`, put exactly on the surfaces that hold it, unless their forces would need longer than `longest`."""


def guards_where(is_active: Crossed, value: Pairs, slope: Pairs, slack: Array) -> Guards:
    """The others are never reached."""
    slope, slack = (jnp.where(is_active, part, 0) for part in (slope, slack))
    return Guards(jnp.where(is_active, value, 1), slope, slack, jnp.zeros_like(is_active))


def cancelling(value: Array, change: Array) -> Array:
    """`value + change`, with exact zeros where they cancel. Noise in a state at rest would look like error."""
    total = value + change
    is_noise = jnp.abs(total) <= _CANCELLED * jnp.finfo(total.dtype).eps * jnp.abs(change)
    return total - lax.stop_gradient(jnp.where(is_noise, total, 0))
