"""One interval of a run as an ordinary differential equation: the filter joined with what feeds it."""

import abc
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from .._model.abstract_plant import AbstractPlant, Input, State, Time
from .._model.state_bounds import StateBounds
from .._results import RESULTS, code_of
from .dependence import may_switch
from .filter import AbstractFilter, Measurement
from .sliding import Nearby, Switches
from .stiffness import Regime, first_regime
from .symmetric import Packed, diagonal, pack, unpack

# An error energy is resolved down to this share of the estimate's own variance.
_NEGLIGIBLE_ENERGY = 1e-10


class Joint(NamedTuple):
    """All that is integrated. `truth` and `integrals` are empty when the measurements are recorded."""

    x: State
    P: Packed
    truth: Float[Array, " n_true"]
    integrals: Float[Array, " k"]
    gain: Float[Array, ""]


class Progress(NamedTuple):
    """A run so far. After a failure it keeps the last good state, and the place in its interval."""

    y: Joint
    step: Float[Array, ""]
    code: Int[Array, ""]
    elapsed: Float[Array, ""]
    spent: Float[Array, ""]
    """The steps tried since the start."""
    regime: Regime

    @property
    def is_healthy(self) -> Array:
        return self.code == code_of(RESULTS.successful)

    def failing(self, condition: Array, result: RESULTS) -> "Progress":
        """Keep the first failure."""
        return self._replace(code=jnp.where(self.is_healthy & condition, code_of(result), self.code))


class Surroundings(NamedTuple):
    u: Input
    measurement: Measurement | None
    truth_rate: Float[Array, " n_true"]
    integrands: Float[Array, " k"]


class Floors(NamedTuple):
    """What the error control needs to know of the model, above all where a value is near zero."""

    x: Nearby | None
    truth: Nearby | None
    integrands: Float[Array, ""]
    shares_units: bool
    """Whether `x` holds matrices that start from zero in every interval, and have no scale but each other."""


class AbstractInterval(eqx.Module):
    """A stretch of time inside which no signal jumps, and which may end in a sample."""

    t0: eqx.AbstractVar[Time]
    t1: eqx.AbstractVar[Time]

    @abc.abstractmethod
    def during(self, filter: AbstractFilter, elapsed: Time, y: Joint) -> Surroundings: ...

    @abc.abstractmethod
    def at_end(self, y: Joint) -> tuple[Input, Measurement | None]:
        """The input from `t1` on, and the sample taken there if measurements are sampled."""

    def true_plant(self, elapsed: Time) -> AbstractPlant | None:
        """The plant whose state is `truth`, if one is simulated."""
        return None

    @property
    def true_bounds(self) -> StateBounds | None:
        return None


class System(eqx.Module):
    filter: AbstractFilter
    interval: AbstractInterval

    @property
    def t0(self) -> Time:
        return self.interval.t0

    @property
    def span(self) -> Time:
        return self.interval.t1 - self.interval.t0

    @property
    def bounds(self) -> dict[str, StateBounds]:
        """By the field of `Joint` that they limit."""
        both = {
            "x": self.filter.plant.bounds if self.filter.follows_plant else None,
            "truth": self.interval.true_bounds,
        }
        return {name: bounds for name, bounds in both.items() if bounds is not None}

    def confined(self, y: Joint) -> Joint:
        return y._replace(**{name: bounds.clip(getattr(y, name)) for name, bounds in self.bounds.items()})

    def rates(self, elapsed: Time, y: Joint, dt: Time | None = None) -> Joint:
        """Time counts from the interval's start, so that a late, stiff transient can still be resolved.

        Given the step `dt`, a state may slide along a switch of its model.
        """
        around = self.interval.during(self.filter, elapsed, y)
        own = self.filter.rates(self.t0 + elapsed, y.x, unpack(y.P), around.u, around.measurement)
        rates = Joint(own.x, pack(own.P), around.truth_rate, around.integrands, own.gain)._asdict()
        for name, (switches, n) in ({} if dt is None else self._switches(elapsed, y, around.u)).items():
            rates[name] = rates[name].at[:n].set(switches.sliding(rates[name][:n], dt))  # pyright: ignore
        for name, bounds in self.bounds.items():
            rates[name] = bounds.inward(getattr(y, name), rates[name])
        return Joint(**rates)

    def _switches(self, elapsed: Time, y: Joint, u: Input) -> dict[str, tuple[Switches, int]]:
        """By the field of `Joint` that they act on, each with the number of its plant's states."""
        model = self.filter.plant if self.filter.follows_plant else None
        plants, found = {"x": model, "truth": self.interval.true_plant(elapsed)}, {}
        for name, plant in plants.items():
            if plant is not None and may_switch(plant):
                switches = Switches(plant, self.t0 + elapsed, getattr(y, name)[: plant.n_states], u)
                found |= {name: (switches, plant.n_states)} if switches.count else {}
        return found

    def floors(self, elapsed: Time, y: Joint, dt: Time, rtol: Float[Array, ""]) -> Floors:
        plant, nearby = self.interval.true_plant(elapsed), {}
        if may_switch(self.filter.plant) or (plant is not None and may_switch(plant)):
            u = self.interval.during(self.filter, elapsed, y).u
            for name, (switches, n) in self._switches(elapsed, y, u).items():
                rate = getattr(self.rates(elapsed, y), name)
                nearby[name] = Nearby(
                    *(jnp.pad(a, (0, len(rate) - n)) for a in switches.nearby(rate[:n], dt))
                )
        power = jnp.zeros(())
        if plant is not None:
            variances = diagonal(y.P)[: len(y.truth)]
            squares = rtol * y.truth**2 + (
                _NEGLIGIBLE_ENERGY * variances if len(variances) == len(y.truth) else 0
            )
            power = jnp.sum(plant.L_at(self.t0) ** 2 @ squares)
        shares_units = not self.filter.follows_plant and len(y.x) > len(diagonal(y.P))
        return Floors(nearby.get("x"), nearby.get("truth"), power, shares_units)


def start(x: State, P: Array, truth: Array | None = None, n_integrals: int = 0) -> Progress:
    y = Joint(x, pack(P), jnp.zeros(0) if truth is None else truth, jnp.zeros(n_integrals), jnp.zeros(()))
    step, healthy = jnp.full((), jnp.inf, x.dtype), jnp.asarray(code_of(RESULTS.successful))
    return Progress(y, step, healthy, elapsed=jnp.zeros(()), spent=jnp.zeros(()), regime=first_regime())
