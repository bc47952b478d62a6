"""The extended Kalman filter."""

from typing import Any

from .._engine.riccati import RiccatiTerms
from .._model.abstract_plant import AbstractPlant, Input, State, Time
from .base import AbstractNonlinearFilter


class ExtendedKalmanFilter(AbstractNonlinearFilter):
    """The extended Kalman filter, `ExtendedKalmanFilter(plant, Q, R)`. It ignores the plant's uncertainty."""

    def __init__(self, plant: AbstractPlant, Q: Any, R: Any, *, clip: Any = None) -> None:
        super().__init__(plant, Q, R, clip=clip)

    def terms(self, t: Time, x: State, u: Input, spacing: Time | None) -> RiccatiTerms:
        return self.jacobian_terms(t, x, u)
