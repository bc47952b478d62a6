"""A state rests on its bound for as long as its rate points outward."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool

from .._model.abstract_plant import State, Time
from .._model.state_bounds import StateBounds
from .modes import AbstractSurfaces, Crossed, Guards, Modes, guards_where
from .switches import ABOVE, BELOW

_INWARD = np.array([1, -1], np.int8)


class Resting(AbstractSurfaces):
    """One surface for each bounded state. While it is held, its side says at which end."""

    def __init__(self, bounds: StateBounds, x: State, blur: State, span: Time) -> None:
        self._positions = np.array(list(bounds), np.int32)
        ends = np.column_stack(bounds.ends(len(x)))[self._positions]
        self._exists = np.isfinite(ends)
        self._ends = np.where(self._exists, ends, 0)
        self._distances = (x[self._positions, None] - self._ends) * _INWARD[None]
        self._blur = blur[self._positions, None]
        self._span = span

    def natural(self) -> tuple[Modes, Bool[Array, " bounded"]]:
        touches = (self._distances <= 0) & jnp.asarray(self._exists)
        side = jnp.where(touches[:, 1], ABOVE, BELOW).astype(self._ends.dtype)
        return Modes(side, jnp.zeros(len(side), bool)), touches.any(1)

    def motion(self, modes: Modes, rate: State) -> tuple[State, Guards]:
        own, held = rate[self._positions], modes.held[:, None]
        inward = own[:, None] * _INWARD[None]
        guards = guards_where(
            jnp.where(held, jnp.stack([modes.side == BELOW, modes.side == ABOVE], 1), self._exists),
            value=jnp.where(held, -inward, self._distances),
            slope=jnp.where(held, 0, inward),
            slack=jnp.where(held, self._blur / jnp.where(self._span > 0, self._span, 1), self._blur),
        )
        return rate.at[self._positions].set(jnp.where(modes.held, 0, own)), guards

    def settled(self, modes: Modes, guards: Guards, near: Bool[Array, " bounded"], crossed: Crossed) -> Modes:
        presses = (
            near & ~modes.held & (jnp.where(modes.side == ABOVE, guards.slope[:, 1], guards.slope[:, 0]) <= 0)
        )
        side = jnp.where(crossed[:, 0], BELOW, jnp.where(crossed[:, 1], ABOVE, modes.side))
        return Modes(side, presses | (modes.held ^ crossed.any(1)))

    def projected(self, modes: Modes, x: State, longest: Time) -> State:
        end = jnp.where(modes.side == ABOVE, self._ends[:, 1], self._ends[:, 0])
        return x.at[self._positions].set(jnp.where(modes.held, end, x[self._positions]))
