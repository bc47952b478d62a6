"""A filter and what feeds it, as a system for the driver."""

import abc
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from .._model.abstract_plant import AbstractPlant, Input, Time
from .._results import RESULTS, code_of
from .filter import AbstractFilter, AbstractMomentFilter, Innovation, Measurement
from .positivity import positive_after_sample
from .state import Joint, Progress
from .system import AbstractSystem, Plants
from .trees import where

# The run stops just short of where an algebraic P ceases to exist, so look ahead by these shares of the interval.
_AHEAD = (0, 1e-9, 1e-6)


class Forcing(NamedTuple):
    """What acts on a filter at one moment, and how the simulated plant moves, if there is one."""

    u: Input
    measurement: Measurement | None
    truth_rate: Float[Array, " n_true"]
    """In discrete time, the next true state."""
    integrands: Float[Array, " k"]


class SampleUse(NamedTuple):
    """What became of a sample."""

    innovation: Innovation
    rejected: Bool[Array, ""]


class AbstractInterval(eqx.Module):
    """A stretch of time inside which no signal jumps, and which may end in a sample."""

    t0: eqx.AbstractVar[Time]
    t1: eqx.AbstractVar[Time]

    @abc.abstractmethod
    def during(self, filter: AbstractFilter, elapsed: Time, y: Joint) -> Forcing: ...

    @abc.abstractmethod
    def input_at(self, elapsed: Time) -> Input: ...

    @abc.abstractmethod
    def at_end(self, y: Joint) -> tuple[Input, Measurement | None]:
        """The input at `t1`, and the sample taken there if measurements are sampled."""

    @property
    def is_last_at_its_time(self) -> Bool[Array, ""]:
        """Whether it is known that no further sample comes at `t1`."""
        return jnp.array(True)

    @property
    def functions_of_time(self) -> dict[str, Callable[[Time], Any]]:
        """The signals that the user wrote as functions, by name."""
        return {}

    def true_plant(self, elapsed: Time | None = None) -> AbstractPlant | None:
        """The plant whose state is `truth`, if one is simulated. Without a time, its parameters do not vary."""
        return None


class AbstractDrivenSystem(AbstractSystem):
    """One whose times, inputs and measurements come from a record or a simulation."""

    interval: eqx.AbstractVar[AbstractInterval]

    @property
    @abc.abstractmethod
    def models(self) -> Plants:
        """The plants of the estimates."""

    @property
    def t0(self) -> Time:
        return self.interval.t0

    @property
    def t1(self) -> Time:
        return self.interval.t1

    @property
    def plants(self) -> Plants:
        return self.interval.true_plant(), *self.models

    @property
    def functions_of_time(self) -> dict[str, Callable[[Time], Any]]:
        return self.interval.functions_of_time

    def plants_at(self, elapsed: Time) -> Plants:
        return self.interval.true_plant(elapsed), *self.models

    def input_at(self, elapsed: Time, y: Joint) -> Input:
        return self.interval.input_at(elapsed)

    def measures_continuously(self, y: Joint) -> bool:
        return self.interval.at_end(y)[1] is None


class AbstractFilteredSystem(AbstractDrivenSystem):
    """One whose estimates are those of a filter."""

    filter: eqx.AbstractVar[AbstractFilter]

    @property
    def models(self) -> Plants:
        return self.filter.belief_plants

    @property
    def averages_model(self) -> list[bool]:
        return [False, *self.filter.averages_model]


class Filtering(AbstractFilteredSystem):
    interval: AbstractInterval
    filter: AbstractFilter
    gate: Float[Array, " m+1"] | None = None
    """The largest normalised innovation that is believed, by the number of channels present."""

    def flow(self, elapsed: Time, y: Joint) -> Joint:
        forcing = self.interval.during(self.filter, elapsed, y)
        rates, gain = self.filter.state_rates(self.t0 + elapsed, y.own, forcing.u, forcing.measurement)
        return Joint(rates, forcing.truth_rate, forcing.integrands, gain)

    def advance(self, elapsed: Time, y: Joint) -> tuple[Joint, Bool[Array, ""]]:
        forcing = self.interval.during(self.filter, elapsed, y)
        own, exists = self.filter.predict_state(self.t0 + elapsed, y.own, forcing.u)
        integrals = y.integrals + (self.dt or 0) * forcing.integrands
        return self.confined(Joint(own, forcing.truth_rate, integrals, y.gain)), exists

    def depart(self, progress: Progress) -> Progress:
        own = progress.y.own
        if (departing := self.filter.departing_state(own)) is own:
            return progress
        return progress._replace(y=progress.y._replace(own=where(self.span > 0, departing, own)))

    def jump(self, progress: Progress) -> tuple[Progress, SampleUse | None]:
        before = progress.y
        u, sample = self.interval.at_end(before)
        if sample is None:
            return progress, None
        filter = self.filter if sample.R is None else self.filter.with_R(sample.R)
        own, innovation = filter.correct_state(self.t1, before.own, u, sample)
        rejected = jnp.array(False)
        if self.gate is not None:
            limit = jnp.where(jnp.arange(len(self.gate)) == sample.present.sum(), self.gate, 0).sum()
            rejected = innovation.normalised > limit
        applies = progress.is_healthy & sample.present.any() & ~rejected
        after = before._replace(own=own)
        finite = after.is_finite
        updated = positive_after_sample(progress._replace(y=self.confined(after)), before)
        failed = progress._replace(elapsed=lax.stop_gradient(self.span)).failing(~finite, RESULTS.not_finite)
        progress = where(applies, where(finite, updated, failed), progress)
        if self.dt is not None:
            escapes = (
                progress.is_healthy
                & self.interval.is_last_at_its_time
                & ~filter.exists_at(self.t1, progress.y.own, u)
            )
            progress = progress._replace(elapsed=jnp.where(escapes, failed.elapsed, progress.elapsed))
            progress = progress.failing(escapes, RESULTS.riccati_escape)
        return progress, SampleUse(innovation, rejected)

    def own_failure(self, progress: Progress) -> Int[Array, ""] | None:
        filter, y = self.filter, progress.y
        if not isinstance(filter, AbstractMomentFilter) or filter.integrates_P:
            return None
        u, sample = self.interval.at_end(y)
        if sample is None:
            u = self.interval.input_at(progress.elapsed)
        spacing = None if sample is None else sample.spacing
        rate = jnp.nan_to_num(self.rates(progress.elapsed, y).own.x) if self.dt is None else 0

        def code_after(delay: Array) -> Array:
            t = self.t0 + progress.elapsed + delay
            return code_of(filter.algebraic_P(t, y.own.x + delay * rate, u, spacing)[1])

        return jax.vmap(code_after)(jnp.array(_AHEAD) * self.span).max()
