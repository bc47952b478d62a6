"""What the engine asks of an estimator."""

import abc
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PyTree

from .._model.abstract_plant import AbstractPlant, Input, Output, Square, State, Time
from .._model.arguments import is_weight
from .._model.records import AbstractRecord
from .._results import RESULTS
from .state import Belief
from .symmetric import pack, unpack

if TYPE_CHECKING:
    from .integrator import Integrator
    from .solution import Estimate


class Measurement(NamedTuple):
    y: Output
    """Finite everywhere, also in the channels that are absent."""
    present: Bool[Array, " m"]
    spacing: Float[Array, ""] | None = None
    """The time that a sample stands for, or None if the measurement is continuous."""
    R: Float[Array, "m ..."] | None = None
    """The sample's own, if it has one."""


class Rates(NamedTuple):
    x: State
    P: Square
    gain: Float[Array, ""]
    """trace(K C). Resolving it keeps the steps short while a large P collapses along C alone."""


class Innovation(NamedTuple):
    value: Output
    covariance: Float[Array, "m m"]
    normalised: Float[Array, ""]


class AbstractEstimator(eqx.Module):
    """A filter or a smoother, with what it declares of itself. Generic code goes by that, and not by field names."""

    plant: eqx.AbstractVar[AbstractPlant]

    attenuation_field: ClassVar[str | None] = None
    """The field that holds the level γ of its H∞ bound."""
    uncertainty_field: ClassVar[str | None] = None
    """The field that scales its terms for the plant's uncertainty."""
    weight_fields: ClassVar[tuple[str, ...]] = ()
    """Those among `Q` and `R` that weigh its noises."""
    member_field: ClassVar[str | None] = None
    """The field that holds the filters it is made of."""

    @property
    def order(self) -> int:
        """The length of its estimate."""
        return self.plant.n_states

    @property
    def n_errors(self) -> int:
        """The size of its `P`."""
        return self.order - (self.plant.n_states - self.plant.n_errors)

    @property
    def has_innovations(self) -> bool:
        return False

    @property
    def rounding_gain(self) -> float:
        """By how much it magnifies the rounding of `f` and `h`, as differences between close points do."""
        return 1

    @property
    def is_robust(self) -> bool:
        """Whether its `P` is a weight in a bound, and not a covariance. It needs known values."""
        return any(np.isfinite(getattr(self, name)) for name in self.scale_fields)

    @property
    def scale_fields(self) -> list[str]:
        """The positive numbers that make it robust. `tune` moves them by default."""
        declared = self.attenuation_field, self.uncertainty_field
        return [name for name in declared if name is not None and getattr(self, name) is not None]

    @property
    def is_single_pass(self) -> bool:
        """Whether a run is one pass of the driver, with no solves or further passes around it."""
        return False

    def check_can_repeat(self) -> None:
        """Refuse, if it cannot use several samples at one time."""

    def is_valid(self) -> Bool[Array, ""]:
        """Check at run time the values that were traced when it was built."""
        weights = {name: getattr(self, name) for name in self.weight_fields}
        checks = [getattr(self, name) > 0 for name in self.scale_fields]
        checks += [is_weight(W, definite=name == "R") for name, W in weights.items() if eqx.is_array(W)]
        return jnp.all(jnp.array(checks, bool))


class AbstractFilter(AbstractEstimator):
    """An estimator that moves with time. Its state is any pytree, which flows between samples and jumps at each."""

    @property
    @abc.abstractmethod
    def belief_plants(self) -> Sequence[AbstractPlant | None]:
        """For each `Belief` in its state, the plant whose `f` moves it, if there is one."""

    @property
    def averages_model(self) -> Sequence[bool]:
        """For each `Belief`, whether it moves by a mean of `f` over many states, and so stops at no one switch."""
        return [False] * len(self.belief_plants)

    @abc.abstractmethod
    def state_from(self, x: State, P: Square) -> PyTree: ...

    @abc.abstractmethod
    def estimate_in(self, state: PyTree) -> State: ...

    @abc.abstractmethod
    def moments_in(self, t: Time, state: PyTree, u: Input, is_sampled: bool) -> tuple[State, Square]:
        """The `x` and `P` that it reports."""

    @abc.abstractmethod
    def state_rates(
        self, t: Time, state: PyTree, u: Input, measurement: Measurement | None
    ) -> tuple[PyTree, Float[Array, ""]]:
        """The state's rates, and the `gain` of `Rates`. `measurement` is None between samples."""

    @abc.abstractmethod
    def correct_state(
        self, t: Time, state: PyTree, u: Input, sample: Measurement
    ) -> tuple[PyTree, Innovation]:
        """The jump at a sample."""

    def departing_state(self, state: PyTree) -> PyTree:
        """What becomes of the state as time moves on from a row, in continuous time."""
        return state

    def predict_state(self, t: Time, state: PyTree, u: Input) -> tuple[PyTree, Bool[Array, ""]]:
        """In discrete time, in place of `state_rates`: the next state, and whether the filter exists at this one."""
        raise TypeError(f"A {type(self).__name__} is for continuous time only.")

    def exists_at(self, t: Time, state: PyTree, u: Input) -> Bool[Array, ""]:
        """In discrete time, the condition whose failure corresponds to an escape."""
        return jnp.array(True)

    def member_weights(self, state: PyTree) -> Float[Array, " members"] | None:
        """The shares of its members, if it has any."""
        return None

    def with_R(self, R: Float[Array, "m ..."]) -> Self:
        """The filter for a sample that brings its own covariance."""
        raise TypeError(
            f"A {type(self).__name__} has no `R` for a sample's own to replace. Use `ExtendedKalmanFilter` or "
            "another filter that takes one, or leave it out of the samples."
        )

    def check_can_smooth(self) -> None:
        raise TypeError(
            f"`smooth` needs a filter that integrates a Riccati equation, which this {type(self).__name__} "
            "does not. Use `estimate`, or a differential filter."
        )

    def smoothed_by_members(
        self, smooth: Callable[[Any, PyTree], "Estimate"], first: PyTree, forward: "Estimate"
    ) -> "Estimate":
        """For a filter that has members, which `smooth(member, its first state)` smooths."""
        raise NotImplementedError

    @property
    def is_single_pass(self) -> bool:
        return True

    def output(self, t: Time, x: State) -> Float[Array, " z"]:
        return self.plant.L_at(t) @ self.plant.coordinates(x)

    def error(self, t: Time, plant: AbstractPlant, truth: State, x: State) -> Float[Array, " z"]:
        """`z − ẑ` against a true plant. Its `L` judges every filter alike, and extra states do not count."""
        return plant.L_at(t) @ plant.state_error(truth, x[: len(truth)])

    def prepare(self, t0: Time, t1: Time | None) -> tuple[Self, RESULTS]:
        """Do what must precede a run over `[t0, t1]`. A stream has no known end, and passes None."""
        return self, RESULTS.successful

    def initial_P(self, P0: Square) -> Square:
        """The `P` with which a prepared filter starts."""
        return P0

    def starting_at(self, t: Time) -> Self:
        """A filter that was prepared for a stream, told that a sample at `t` would be its first."""
        return self


class AbstractMomentFilter(AbstractFilter):
    """A filter whose state is one estimate `x` and a symmetric `P`. Most derive from `AbstractRiccatiFilter`."""

    @abc.abstractmethod
    def rates(self, t: Time, x: State, P: Square, u: Input, measurement: Measurement | None) -> Rates:
        """The differential equations. `measurement` is None between samples."""

    @abc.abstractmethod
    def update(
        self, t: Time, x: State, P: Square, u: Input, measurement: Measurement
    ) -> tuple[State, Square, Innovation]:
        """The jump at a sample."""

    @property
    def integrates_P(self) -> bool:
        return True

    def algebraic_P(self, t: Time, x: State, u: Input, spacing: Time | None) -> tuple[Square, RESULTS]:
        """For a filter that does not integrate `P`, its value and whether it exists."""
        return jnp.zeros((self.order, self.order)), RESULTS.successful

    def state_from(self, x: State, P: Square) -> Belief:
        return Belief(x, pack(P))

    def estimate_in(self, state: Belief) -> State:
        return state.x

    def moments_in(self, t: Time, state: Belief, u: Input, is_sampled: bool) -> tuple[State, Square]:
        is_current = self.integrates_P or is_sampled
        return state.x, unpack(state.P) if is_current else self.algebraic_P(t, state.x, u, None)[0]

    def state_rates(
        self, t: Time, state: Belief, u: Input, measurement: Measurement | None
    ) -> tuple[Belief, Float[Array, ""]]:
        rates = self.rates(t, state.x, unpack(state.P), u, measurement)
        return Belief(rates.x, pack(rates.P)), rates.gain

    def correct_state(
        self, t: Time, state: Belief, u: Input, sample: Measurement
    ) -> tuple[Belief, Innovation]:
        x, P, innovation = self.update(t, state.x, unpack(state.P), u, sample)
        return Belief(x, pack(P)), innovation


class AbstractSmoother(AbstractEstimator):
    """An estimator that needs the whole record."""

    @abc.abstractmethod
    def smooth(self, record: AbstractRecord, x0: State, P0: Square, integrator: "Integrator") -> "Estimate":
        """Called under jit with checked arguments. It reports a failure in `result` and does not raise."""


Estimator = AbstractFilter | AbstractSmoother


def scale_name(estimator: Estimator) -> str | None:
    """The field that scales the terms for the uncertainty, if it is in use."""
    return estimator.uncertainty_field if estimator.uncertainty_field in estimator.scale_fields else None


def follows_plant(estimator: Estimator) -> bool:
    """Whether its estimate is a state of its plant."""
    return isinstance(estimator, AbstractFilter) and all(
        model is not None for model in estimator.belief_plants
    )


def check_estimator(estimator: Any, name: str = "filter") -> None:
    if not isinstance(estimator, Estimator):
        hint = " Pass its `.filter`." if hasattr(estimator, "filter") else ""
        raise TypeError(f"`{name}` must be a filter, but it is a {type(estimator).__name__}.{hint}")
