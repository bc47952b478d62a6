"""The extended Kalman filter."""

from .._engine.riccati import RiccatiTerms
from .._model.abstract_plant import Input, State, Time
from .base import AbstractNonlinearFilter


class ExtendedKalmanFilter(AbstractNonlinearFilter):
    """The extended Kalman filter, `ExtendedKalmanFilter(plant, Q, R)`. It ignores the plant's uncertainty."""

    def terms(self, t: Time, x: State, u: Input, spacing: Time | None) -> RiccatiTerms:
        return self.jacobian_terms(t, x, u)
