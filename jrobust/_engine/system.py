"""One interval of a run as an ordinary differential equation: the filter joined with what feeds it."""

import abc
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from .._model.abstract_plant import Input, State, Time
from .._results import RESULTS, code_of
from .filter import AbstractFilter, Measurement
from .symmetric import Packed, pack, unpack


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


class AbstractInterval(eqx.Module):
    """A stretch of time inside which nothing jumps, and which may end in a sample."""

    t0: eqx.AbstractVar[Time]
    t1: eqx.AbstractVar[Time]

    @abc.abstractmethod
    def during(self, filter: AbstractFilter, elapsed: Time, y: Joint) -> Surroundings: ...

    @abc.abstractmethod
    def at_end(self, y: Joint) -> tuple[Input, Measurement | None]:
        """The input from `t1` on, and the sample taken there if measurements are sampled."""


class System(eqx.Module):
    filter: AbstractFilter
    interval: AbstractInterval

    @property
    def span(self) -> Time:
        return self.interval.t1 - self.interval.t0

    def rates(self, elapsed: Time, y: Joint) -> Joint:
        """Time counts from the interval's start, so that a late, stiff transient can still be resolved."""
        around = self.interval.during(self.filter, elapsed, y)
        rates = self.filter.rates(self.interval.t0 + elapsed, y.x, unpack(y.P), around.u, around.measurement)
        return Joint(rates.x, pack(rates.P), around.truth_rate, around.integrands, rates.gain)


def start(x: State, P: Array, truth: Array | None = None, n_integrals: int = 0) -> Progress:
    y = Joint(x, pack(P), jnp.zeros(0) if truth is None else truth, jnp.zeros(n_integrals), jnp.zeros(()))
    return Progress(
        y,
        jnp.full((), jnp.inf, x.dtype),
        jnp.asarray(code_of(RESULTS.successful)),
        jnp.zeros(()),
        jnp.zeros(()),
    )
