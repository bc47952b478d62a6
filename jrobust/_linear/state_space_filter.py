"""A filter that is just a linear time-invariant system."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import expm
from jaxtyping import Array, Float

from .._engine.filter import AbstractMomentFilter, Innovation, Measurement, Rates
from .._model.abstract_plant import AbstractPlant, Input, Square, State, Time, shape_of, zero
from .._model.arguments import as_shaped, check_shape
from .._model.discrete_time import check_continuous
from .._model.python_control import control_system
from .base import refuse_repeats


class StateSpaceFilter(AbstractMomentFilter):
    """`dx̂/dt = A x̂ + B y`, `ẑ = C x̂`, as `robust_h2_filter` designs it.

    Its state need not be in the plant's coordinates, so compare `z` and not `x`. It has no `P`: `P0` is
    unused and the estimate's `P` is zero. On `Samples`, each sample acts as if it had been held since the
    one before. A missing channel counts as zero, the mean of a stationary plant's output.
    """

    plant: AbstractPlant
    A: Float[Array, "k k"]
    B: Float[Array, "k m"]
    C: Float[Array, "z k"]

    def __init__(self, plant: AbstractPlant, A: Any, B: Any, C: Any) -> None:
        check_continuous(plant, "A `StateSpaceFilter`", "Use `ExtendedKalmanFilter` or `ExtendedHInfFilter`.")
        if plant.space is not None:
            raise TypeError("A linear filter cannot follow a quaternion. Use `ExtendedKalmanFilter`.")
        if plant.n_inputs:
            raise ValueError("A `StateSpaceFilter` sees only y, so `plant` must have no known inputs.")
        self.plant, self.A = plant, as_shaped(A, "A", (None, None))
        check_shape(self.A.shape, "A", (self.order, self.order))
        self.B = as_shaped(B, "B", (self.order, plant.n_outputs))
        self.C = as_shaped(C, "C", (shape_of(plant.L_at, zero())[0], self.order))

    @property
    def order(self) -> int:
        return len(self.A)

    @property
    def belief_plants(self) -> tuple[None]:
        return (None,)

    @property
    def integrates_P(self) -> bool:
        return False

    def check_can_repeat(self) -> None:
        refuse_repeats(self)

    def output(self, t: Time, x: State) -> Float[Array, " z"]:
        return self.C @ x

    def error(self, t: Time, plant: AbstractPlant, truth: State, x: State) -> Float[Array, " z"]:
        return plant.L_at(t) @ truth - self.C @ x

    def rates(self, t: Time, x: State, P: Square, u: Input, measurement: Measurement | None) -> Rates:
        dx = self.A @ x
        if measurement is not None:
            dx += self.B @ jnp.where(measurement.present, measurement.y, 0)
        return Rates(dx, jnp.zeros_like(P), jnp.zeros(()))

    def update(
        self, t: Time, x: State, P: Square, u: Input, measurement: Measurement
    ) -> tuple[State, Square, Innovation]:
        assert measurement.spacing is not None
        k, m = self.B.shape
        # The corner of this exponential is the response to a unit input held for the spacing.
        joined = jnp.block([[self.A, self.B], [jnp.zeros((m, k + m))]])
        held = expm(joined * measurement.spacing, max_squarings=40)[:k, k:]
        unknown = Innovation(jnp.full(m, jnp.nan), jnp.full((m, m), jnp.nan), jnp.array(jnp.nan))
        return x + held @ jnp.where(measurement.present, measurement.y, 0), jnp.zeros_like(P), unknown

    def to_scipy(self) -> Any:
        """The system from `y` to `ẑ`, as a `scipy.signal.StateSpace`."""
        from scipy.signal import StateSpace

        return StateSpace(*self._matrices())

    def to_control(self) -> Any:
        """The system from `y` to `ẑ`, as a python-control `StateSpace`."""
        return control_system(self._matrices())

    def _matrices(self) -> tuple[np.ndarray, ...]:
        return np.array(self.A), np.array(self.B), np.array(self.C), np.zeros((len(self.C), self.B.shape[1]))
