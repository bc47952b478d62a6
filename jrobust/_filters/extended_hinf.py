"""The extended H∞ filter."""

from typing import Any, ClassVar

from jaxtyping import Array, Float

from .._engine.riccati import RiccatiTerms
from .._model.abstract_plant import AbstractPlant, Input, State, Time
from .._model.arguments import as_positive
from .base import AbstractNonlinearFilter


class ExtendedHInfFilter(AbstractNonlinearFilter):
    """The extended Kalman filter with `γ⁻² P L'L P` added to dP/dt. It ignores the plant's uncertainty."""

    gamma: Float[Array, ""]

    attenuation_field: ClassVar[str] = "gamma"

    def __init__(self, plant: AbstractPlant, Q: Any, R: Any, gamma: Any, *, clip: Any = None) -> None:
        super().__init__(plant, Q, R, clip=clip)
        self.gamma = as_positive(gamma, "gamma", allow_infinite=True)

    def terms(self, t: Time, x: State, u: Input, spacing: Time | None) -> RiccatiTerms:
        L = self.plant.L_at(t)
        return self.jacobian_terms(t, x, u)._replace(M=self.gamma**-2 * (L.T @ L))
