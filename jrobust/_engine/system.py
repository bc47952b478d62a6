"""What the driver asks of one interval of a run: a flow across it, and a jump at its end."""

import abc
from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from .._model.abstract_plant import AbstractPlant, Input, Time
from .._model.space import Space
from .._model.state_bounds import StateBounds
from .state import Joint, Progress
from .symmetric import diagonal

# An error energy is resolved down to this share of the estimate's own variance.
_NEGLIGIBLE_ENERGY = 1e-10

Plants = Sequence[AbstractPlant | None]


class AbstractSystem(eqx.Module):
    """Time counts from the interval's start, so that a late, stiff transient can still be resolved."""

    @property
    @abc.abstractmethod
    def t0(self) -> Time: ...

    @property
    @abc.abstractmethod
    def t1(self) -> Time: ...

    @abc.abstractmethod
    def flow(self, elapsed: Time, y: Joint) -> Joint:
        """dy/dt, with no regard for bounds or switches."""

    @property
    def dt(self) -> float | None:
        """The step, if it is in discrete time."""
        return next((plant.dt for plant in self.plants if plant is not None), None)

    def advance(self, elapsed: Time, y: Joint) -> tuple[Joint, Bool[Array, ""]]:
        """In discrete time, in place of `flow`: the next `y`, and whether the filter exists at this one."""
        raise TypeError(f"A {type(self).__name__} is for continuous time only.")

    def depart(self, progress: Progress) -> Progress:
        """What happens as time moves on from `t0`."""
        return progress

    def jump(self, progress: Progress) -> tuple[Progress, Any]:
        """What happens at `t1`, and what there is to say of it."""
        return progress, None

    @property
    def plants(self) -> Plants:
        """For each of `Joint.states`, the plant whose `f` moves it, if there is one."""
        return (None,)

    @property
    def averages_model(self) -> Sequence[bool]:
        """For each of them, whether the state moves by a mean of `f`, and not by `f` at one point."""
        return [False] * len(self.plants)

    def plants_at(self, elapsed: Time) -> Plants:
        """The same, with the parameters of that moment."""
        return self.plants

    @property
    def functions_of_time(self) -> dict[str, Callable[[Time], Any]]:
        """The signals that the user wrote as functions, by name."""
        return {}

    def input_at(self, elapsed: Time, y: Joint) -> Input:
        return jnp.zeros(0)

    def measures_continuously(self, y: Joint) -> bool:
        return False

    def own_failure(self, progress: Progress) -> Int[Array, ""] | None:
        """The code of a cause for a failed run that only this system can see, or zero."""
        return None

    @property
    def span(self) -> Time:
        return self.t1 - self.t0

    @property
    def bounds(self) -> dict[int, StateBounds]:
        """By position in `Joint.states`."""
        return {i: p.bounds for i, p in enumerate(self.plants) if p is not None and p.bounds is not None}

    @property
    def spaces(self) -> dict[int, Space]:
        """Likewise."""
        return {i: p.space for i, p in enumerate(self.plants) if p is not None and p.space is not None}

    def confined(self, y: Joint) -> Joint:
        states = y.states
        for i, bounds in self.bounds.items():
            states[i] = bounds.clip(states[i])
        for i, space in self.spaces.items():
            states[i] = space.project(states[i])
        return y.with_states(states)

    def rates(self, elapsed: Time, y: Joint) -> Joint:
        """The flow, kept within the bounds."""
        flow = self.flow(elapsed, y)
        rates = flow.states
        for i, bounds in self.bounds.items():
            rates[i] = bounds.inward(y.states[i], rates[i])
        return flow.with_states(rates)

    def negligible_power(self, y: Joint, rtol: Float[Array, ""]) -> Float[Array, ""]:
        """The size below which the integrands need not be resolved."""
        if (plant := self.plants[0]) is None:
            return jnp.zeros(())
        squares = rtol * (y.truth**2 if plant.space is None else plant.space.for_errors(y.truth**2, 1.0))
        for belief in y.beliefs[:1]:
            variances = diagonal(belief.P)[: len(squares)]
            squares += _NEGLIGIBLE_ENERGY * variances if len(variances) == len(squares) else 0
        return jnp.sum(plant.L_at(self.t0) ** 2 @ squares)
