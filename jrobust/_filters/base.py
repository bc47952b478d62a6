"""What the nonlinear filters have in common: a plant, two weights, and the pieces of their equations."""

from typing import Any

import jax
from jaxtyping import Array, Float

from .._engine.riccati import AbstractRiccatiFilter, RiccatiTerms
from .._model.abstract_plant import AbstractPlant, Input, Square, State, Time
from .._model.arguments import Weight, as_weight, weight_matrix
from .._model.sdc import sdc_at


class AbstractNonlinearFilter(AbstractRiccatiFilter):
    """A Riccati filter with the weights `Q` on the disturbance and `R` on the measurement noise.

    Each is a scalar (times the identity), a vector (the diagonal) or a matrix. `Q` is an intensity. `R` is
    an intensity for a `Signal`, and the covariance of one sample for `Samples`.
    """

    plant: AbstractPlant
    Q: Weight
    R: Weight

    def __init__(self, plant: AbstractPlant, Q: Any, R: Any) -> None:
        if not isinstance(plant, AbstractPlant):
            raise TypeError(f"`plant` must be a `Plant` or a `LinearPlant`, not a {type(plant).__name__}.")
        self.plant = plant
        self.Q = as_weight(Q, "Q", plant.n_disturbances)
        self.R = as_weight(R, "R", plant.n_outputs, definite=True)

    def jacobian_terms(self, t: Time, x: State, u: Input) -> RiccatiTerms:
        """The extended Kalman filter's terms: `A = ∇f` and `C = ∇h`."""
        A, C = (jax.jacfwd(g, argnums=1)(t, x, u) for g in (self.plant.f_at, self.plant.h_at))
        return self._nominal_terms(t, x, u, A, C)

    def sdc_terms(self, t: Time, x: State, u: Input) -> RiccatiTerms:
        """The differential SDRE filter's terms: `A` and `C` from the plant's SDC form."""
        return self._nominal_terms(t, x, u, *sdc_at(self.plant, t, x, u))

    def _nominal_terms(self, t: Time, x: State, u: Input, A: Square, C: Float[Array, "m n"]) -> RiccatiTerms:
        plant, G = self.plant, self.plant.G_at(t)
        Q, R = weight_matrix(self.Q, G.shape[1]), weight_matrix(self.R, plant.n_outputs)
        return RiccatiTerms(f=plant.f_at(t, x, u), h=plant.h_at(t, x, u), A=A, C=C, W=G @ Q @ G.T, R=R)
