"""Beikzadeh and Taghirad, "Robust SDRE filter design for nonlinear uncertain systems with an H∞ performance
criterion"."""

from typing import Any, ClassVar

import equinox as eqx
from jaxtyping import Array, Float

from .._engine.riccati import RiccatiTerms
from .._model.abstract_plant import AbstractPlant, Input, State, Time
from .._model.arguments import as_positive
from .._model.sdc import check_has_sdc
from .robust_terms import AbstractRobustFilter, robust_terms


class RobustSDREFilter(AbstractRobustFilter):
    """The robust SDRE filter of Beikzadeh and Taghirad.

    Args:
        plant: Its `sdc` form gives `A` and `C`. Without one the automatic form does. Its `uncertainty`
            or its `ranges` serve as in `ExtendedRobustFilter`.
        Q: The weight on the disturbance.
        R: The weight on the measurement noise.
        gamma: The paper's λ, which may be infinite. Too small a value makes `P` escape.
        mu: Trades the noise `μ² E1 E1'` against the growth `μ⁻² P J'J P`. Both extremes escape.
        bias: Whether to keep the term `μ⁻² P J'N(x̂)`, as in `ExtendedRobustFilter`.
        clip: A bound on the innovation: a scalar, or one number for each output. See `AbstractNonlinearFilter`.
    """

    gamma: Float[Array, ""]
    mu: Float[Array, ""]
    bias: bool = eqx.field(static=True)

    uncertainty_field: ClassVar[str] = "mu"

    def __init__(
        self,
        plant: AbstractPlant,
        Q: Any,
        R: Any,
        gamma: Any,
        mu: Any,
        *,
        bias: bool = True,
        clip: Any = None,
    ) -> None:
        super().__init__(plant, Q, R, clip=clip)
        check_has_sdc(plant)
        self.gamma = as_positive(gamma, "gamma", allow_infinite=True)
        self.mu = as_positive(mu, "mu")
        self.bias = bias

    def terms(self, t: Time, x: State, u: Input, spacing: Time | None) -> RiccatiTerms:
        nominal = self.sdc_terms(t, x, u)
        return robust_terms(
            nominal, self.plant, (t, x, u), spacing, gamma=self.gamma, s=self.mu, c=1, bias=self.bias
        )
