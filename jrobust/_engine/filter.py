"""What the engine asks of a filter."""

import abc
from typing import TYPE_CHECKING, Any, NamedTuple, Self

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from .._model.abstract_plant import AbstractPlant, Input, Output, Square, State, Time
from .._model.arguments import is_weight
from .._model.records import AbstractRecord
from .._results import RESULTS

if TYPE_CHECKING:
    from .integrator import Integrator
    from .solution import Estimate

SCALES = ("gamma", "epsilon", "mu")
"""Fields of these names, in any filter, must be positive."""


class Measurement(NamedTuple):
    y: Output
    """Finite everywhere, also in the channels that are absent."""
    present: Bool[Array, " m"]
    spacing: Float[Array, ""] | None = None
    """The time that a sample stands for, or None if the measurement is continuous."""


class Rates(NamedTuple):
    x: State
    P: Square
    gain: Float[Array, ""]
    """trace(K C). Resolving it keeps the steps short while a large P collapses along C alone."""


class Innovation(NamedTuple):
    value: Output
    covariance: Float[Array, "m m"]
    normalised: Float[Array, ""]


class AbstractFilter(eqx.Module):
    """A filter with an estimate `x` and a symmetric matrix `P`. Most derive from `AbstractRiccatiFilter`."""

    plant: eqx.AbstractVar[AbstractPlant]

    @abc.abstractmethod
    def rates(self, t: Time, x: State, P: Square, u: Input, measurement: Measurement | None) -> Rates:
        """The differential equations. `measurement` is None between samples."""

    @abc.abstractmethod
    def update(
        self, t: Time, x: State, P: Square, u: Input, measurement: Measurement
    ) -> tuple[State, Square, Innovation]:
        """The jump at a sample."""

    @property
    def order(self) -> int:
        """The length of the filter's own state."""
        return self.plant.n_states

    @property
    def integrates_P(self) -> bool:
        return True

    @property
    def follows_plant(self) -> bool:
        """Whether its state starts with the plant's, and moves by the plant's `f` plus a correction."""
        return False

    def output(self, t: Time, x: State) -> Float[Array, " z"]:
        return self.plant.L_at(t) @ x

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

    def algebraic_P(self, t: Time, x: State, u: Input, spacing: Time | None) -> tuple[Square, RESULTS]:
        """For a filter that does not integrate `P`, its value and whether it exists."""
        return jnp.zeros((self.order, self.order)), RESULTS.successful

    def is_valid(self) -> Bool[Array, ""]:
        """Check at run time the values that were traced when the filter was built."""
        fields = {name: jnp.asarray(value) for name, value in vars(self).items() if eqx.is_array(value)}
        checks = [fields[name] > 0 for name in SCALES if name in fields]
        checks += [is_weight(fields[name], definite=name == "R") for name in ("Q", "R") if name in fields]
        return jnp.all(jnp.array(checks, bool))


class AbstractSmoother(eqx.Module):
    """An estimator that needs the whole record."""

    plant: eqx.AbstractVar[AbstractPlant]

    @property
    def order(self) -> int:
        return self.plant.n_states

    @abc.abstractmethod
    def smooth(self, record: AbstractRecord, x0: State, P0: Square, integrator: "Integrator") -> "Estimate":
        """Called under jit with checked arguments. It reports a failure in `result` and does not raise."""


Estimator = AbstractFilter | AbstractSmoother


def is_single_pass(estimator: Estimator) -> bool:
    """Whether a run is one pass of the driver, with no solves or further passes around it."""
    return isinstance(estimator, AbstractFilter) and type(estimator).prepare is AbstractFilter.prepare


def scale_name(estimator: Estimator) -> str | None:
    """The field that scales the terms for the uncertainty, if there is one."""
    return next((name for name in ("epsilon", "mu") if getattr(estimator, name, None) is not None), None)


def check_estimator(estimator: Any, name: str = "filter") -> None:
    if not isinstance(estimator, Estimator):
        hint = " Pass its `.filter`." if hasattr(estimator, "filter") else ""
        raise TypeError(f"`{name}` must be a filter, but it is a {type(estimator).__name__}.{hint}")
