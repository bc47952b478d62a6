"""The ways in which a design or a proof over a polytope fails."""

import numpy as np
from jaxtyping import Float

from .._results import EstimationError


class UnstablePolytopeError(EstimationError):
    """A plant of the polytope is unstable. `weights` mixes the vertices into that plant."""

    def __init__(self, message: str, weights: Float[np.ndarray, " vertices"] | None = None) -> None:
        super().__init__(message)
        self.weights = weights


class InfeasibleConditionError(EstimationError):
    """No unstable plant was found, but the matrix inequalities, which are only sufficient, cannot hold."""


class SolverFailureError(EstimationError):
    """The semidefinite solver gave no answer that passes the checks in float64."""
