"""Several filters side by side, mixed by their likelihood.

See Magill, "Optimal adaptive estimation of sampled stochastic processes", and for the interacting bank Blom and
Bar-Shalom, "The interacting multiple model algorithm for systems with Markovian switching coefficients".
"""

import dataclasses
import math
from collections.abc import Callable, Sequence
from typing import Any, ClassVar, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PyTree

from .._engine.filter import AbstractFilter, Innovation, Measurement
from .._engine.riccati import AbstractRiccatiFilter, observed
from .._engine.solution import Estimate
from .._engine.state import Belief
from .._engine.symmetric import inverse, quadratic_form, unpack
from .._engine.trees import where
from .._model.abstract_plant import AbstractPlant, Input, Square, State, Time
from .._results import RESULTS, first_of
from .bank_members import as_members, as_transition, members_over_ranges
from .mixtures import Weights, mixed_moments, mixture, mixture_mean

# The logarithm of a probability of zero. Unlike infinity, it gives no NaN.
_NEVER = -1e30


class BankState(NamedTuple):
    members: tuple[Belief, ...]
    log_weights: Weights
    is_due: Float[Array, ""] | None
    """1 if a sample has come since the members last interacted, and else 0. None if they do not do so at samples."""


class FilterBank(AbstractFilter):
    """Filters with the same state, whose estimates are mixed by how well each predicts the measurements.

    `x` and `P` are those of the mixture, and so are the innovations. `Estimate.weights` gives each member's share,
    which starts equal. If a member fails, the bank does.

    Args:
        filters: Riccati filters, whose plants may differ in all but their states, inputs, outputs and `dt`. On a
            `Signal`, the first one's `R` weighs the innovations of them all.
        transition: For the interacting multiple-model filter, the probability `transition[i, j]` that model `i`
            gives way to model `j`: in one step of a discrete-time plant, or else from one time with a sample to
            the next.
    """

    filters: tuple[AbstractRiccatiFilter, ...]
    transition: Float[Array, "members members"] | None

    member_field: ClassVar[str] = "filters"

    def __init__(self, filters: Sequence[AbstractRiccatiFilter], transition: Any = None) -> None:
        self.filters = as_members(filters)
        self.transition = None if transition is None else as_transition(transition, len(self.filters))

    @classmethod
    def from_ranges(cls, filter: AbstractRiccatiFilter, points: int = 3, *, transition: Any = None) -> Self:
        """Copies of `filter` on a grid over its plant's `ranges`, of at most 32 members.

        Each entry that has room to move is cut into `points` equal parts. A member takes the middle of one as
        nominal, and the part as its range. The entries are in alphabetical order, and the last varies fastest.
        """
        return cls(members_over_ranges(filter, points), transition)

    @property
    def plant(self) -> AbstractPlant:
        return self.filters[0].plant

    @property
    def belief_plants(self) -> list[AbstractPlant]:
        return [member.plant for member in self.filters]

    @property
    def averages_model(self) -> list[bool]:
        return [averages for member in self.filters for averages in member.averages_model]

    @property
    def is_robust(self) -> bool:
        return any(member.is_robust for member in self.filters)

    @property
    def is_single_pass(self) -> bool:
        return all(member.is_single_pass for member in self.filters)

    @property
    def has_innovations(self) -> bool:
        return True

    def is_valid(self) -> Bool[Array, ""]:
        checks = [member.is_valid() for member in self.filters]
        if self.transition is not None:
            checks.append(jnp.all(self.transition >= 0) & jnp.allclose(self.transition.sum(1), 1, atol=1e-4))
        return jnp.all(jnp.array(checks))

    def check_can_repeat(self) -> None:
        for member in self.filters:
            member.check_can_repeat()

    def prepare(self, t0: Time, t1: Time | None) -> tuple[Self, RESULTS]:
        members, results = zip(*(member.prepare(t0, t1) for member in self.filters))
        return self._with_members(members), _first_failure(results)

    def starting_at(self, t: Time) -> Self:
        return self._with_members([member.starting_at(t) for member in self.filters])

    def with_R(self, R: Array) -> Self:
        return self._with_members([member.with_R(R) for member in self.filters])

    def _with_members(self, members: Sequence[AbstractRiccatiFilter]) -> Self:
        return eqx.tree_at(lambda bank: bank.filters, self, tuple(members))

    def state_from(self, x: State, P: Square) -> BankState:
        members = tuple(member.state_from(x, member.initial_P(P)) for member in self.filters)
        equal = jnp.full(len(members), -math.log(len(members)))
        interacts_at_samples = self.transition is not None and self.plant.dt is None
        return BankState(members, equal, jnp.zeros(()) if interacts_at_samples else None)

    def member_weights(self, state: BankState) -> Weights:
        return jax.nn.softmax(state.log_weights)

    def estimate_in(self, state: BankState) -> State:
        xs = jnp.stack([belief.x for belief in state.members])
        return mixture_mean(self.plant, self.member_weights(state), xs)

    def moments_in(self, t: Time, state: BankState, u: Input, is_sampled: bool) -> tuple[State, Square]:
        xs, Ps = _stacked(
            [member.moments_in(t, belief, u, is_sampled) for member, belief in self._pairs(state)]
        )
        return mixture(self.plant, self.member_weights(state), xs, Ps)

    def state_rates(
        self, t: Time, state: BankState, u: Input, measurement: Measurement | None
    ) -> tuple[BankState, Float[Array, ""]]:
        rates, gains = zip(
            *(member.state_rates(t, belief, u, measurement) for member, belief in self._pairs(state))
        )
        flow = jax.tree.map(jnp.zeros_like, state)._replace(members=rates)
        if measurement is not None:
            flow = flow._replace(log_weights=self._evidence_rates(t, state, u, measurement))
        return flow, jnp.array(gains).max()

    def _evidence_rates(self, t: Time, state: BankState, u: Input, measurement: Measurement) -> Weights:
        """`−e'R⁻¹e / 2` for each member, less their mean, so that the weights keep their sum."""
        if self.transition is not None:
            raise TypeError(
                "An interacting bank mixes from one sample to the next. Use `Samples` or a `sample_period`, or "
                "leave out `transition`."
            )
        seen = [
            observed(member.plant, member.terms_given_P(t, belief.x, unpack(belief.P), u, None), measurement)
            for member, belief in self._pairs(state)
        ]
        precision = inverse(seen[0][0].R)
        rates = jnp.stack([-(e @ precision @ e) / 2 for _, e in seen])
        return rates - self.member_weights(state) @ rates

    def exists_at(self, t: Time, state: BankState, u: Input) -> Bool[Array, ""]:
        return jnp.all(jnp.array([member.exists_at(t, belief, u) for member, belief in self._pairs(state)]))

    def predict_state(self, t: Time, state: BankState, u: Input) -> tuple[BankState, Bool[Array, ""]]:
        state = self._interacted(state)
        members, exist = zip(*(member.predict_state(t, belief, u) for member, belief in self._pairs(state)))
        return state._replace(members=members), jnp.all(jnp.array(exist))

    def correct_state(
        self, t: Time, state: BankState, u: Input, sample: Measurement
    ) -> tuple[BankState, Innovation]:
        members, innovations = zip(
            *(member.correct_state(t, belief, u, sample) for member, belief in self._pairs(state))
        )
        values, covariances, _ = _stacked(innovations)
        log_likelihoods = -jnp.add(*jax.vmap(quadratic_form)(covariances, values)) / 2
        log_weights = jax.nn.log_softmax(state.log_weights + log_likelihoods)
        after = BankState(members, log_weights, None if state.is_due is None else jnp.ones(()))
        value, covariance = mixed_moments(self.member_weights(state), values, covariances)
        return after, Innovation(value, covariance, quadratic_form(covariance, value)[0])

    def departing_state(self, state: BankState) -> BankState:
        """Samples that share a time see the same mode, so the members interact only after the last of them."""
        if state.is_due is None:
            return state
        return where(state.is_due > 0, self._interacted(state), state)._replace(is_due=jnp.zeros(()))

    def _interacted(self, state: BankState) -> BankState:
        """Each member restarts from the mixture of those that may have given way to it. The whole is unchanged."""
        if self.transition is None:
            return state
        is_possible = self.transition > 0
        log_transition = jnp.where(is_possible, jnp.log(jnp.where(is_possible, self.transition, 1)), _NEVER)
        joint = state.log_weights[:, None] + log_transition
        xs, Ps = _stacked([(belief.x, unpack(belief.P)) for belief in state.members])
        members = tuple(
            member.state_from(*mixture(self.plant, jax.nn.softmax(column), xs, Ps))
            for member, column in zip(self.filters, joint.T)
        )
        return state._replace(members=members, log_weights=jax.nn.logsumexp(joint, axis=0))

    def check_can_smooth(self) -> None:
        if self.transition is not None:
            raise TypeError("An interacting bank has no smoother. Use `estimate`, or leave out `transition`.")
        for member in self.filters:
            member.check_can_smooth()

    def smoothed_by_members(
        self, smooth: Callable[[AbstractRiccatiFilter, Belief], Estimate], first: BankState, forward: Estimate
    ) -> Estimate:
        """One model holds throughout, so the last weights are those of every row."""
        assert forward.weights is not None
        runs = [smooth(member, belief) for member, belief in self._pairs(first)]
        xs, Ps = _stacked([(run.x, run.P) for run in runs])
        weights = forward.weights[-1]
        x, P = jax.vmap(lambda xs, Ps: mixture(self.plant, weights, xs, Ps), in_axes=1)(xs, Ps)
        result, t_fail = forward.result, forward.t_fail
        for run in runs:
            result, t_fail = where(result == RESULTS.successful, (run.result, run.t_fail), (result, t_fail))
        rows = jnp.broadcast_to(weights, forward.weights.shape)
        return dataclasses.replace(
            forward, x=x, P=P, weights=rows, result=result, t_fail=t_fail, forward=forward
        )

    def _pairs(self, state: BankState) -> list[tuple[AbstractRiccatiFilter, Belief]]:
        return list(zip(self.filters, state.members))


def _stacked(trees: Sequence[PyTree]) -> PyTree:
    return jax.tree.map(lambda *leaves: jnp.stack(leaves), *trees)


def _first_failure(results: Sequence[RESULTS]) -> RESULTS:
    return results[0] if len(results) == 1 else first_of(results[0], _first_failure(results[1:]))
