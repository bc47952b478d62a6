"""Seo, Yu, Park and Lee, "An extended robust H∞ filter for nonlinear constrained uncertain system"."""

from typing import Any, ClassVar

import equinox as eqx
from jaxtyping import Array, Float

from .._engine.riccati import RiccatiTerms
from .._model.abstract_plant import AbstractPlant, Input, State, Time
from .._model.arguments import as_positive
from .robust_terms import AbstractRobustFilter, robust_terms


class ExtendedRobustFilter(AbstractRobustFilter):
    """The extended robust H∞ filter of Seo et al.

    Args:
        plant: Its `uncertainty` gives `N`, `E1` and `E2`, or else its `ranges` do. With neither, this is the
            extended H∞ filter.
        Q: The weight on the disturbance.
        R: The weight on the measurement noise.
        gamma: The attenuation level, which may be infinite. Too small a value makes `P` escape.
        epsilon: Trades the noise `ε² E1 E1'` against the growth `2 ε⁻² P J'J P`. Both extremes escape.
            From `ranges` there is no growth, and ε² is the intensity of the noise that stands for them.
        bias: Whether to keep the term `ε⁻² P J'N(x̂)`. It pushes the estimate away from `N = 0`, so it biases
            a plant that works far from there. The paper's guarantee is proved with it.
        clip: A bound on the innovation: a scalar, or one number for each output. See `AbstractNonlinearFilter`.
    """

    gamma: Float[Array, ""]
    epsilon: Float[Array, ""]
    bias: bool = eqx.field(static=True)

    uncertainty_field: ClassVar[str] = "epsilon"

    def __init__(
        self,
        plant: AbstractPlant,
        Q: Any,
        R: Any,
        gamma: Any,
        epsilon: Any,
        *,
        bias: bool = True,
        clip: Any = None,
    ) -> None:
        super().__init__(plant, Q, R, clip=clip)
        self.gamma = as_positive(gamma, "gamma", allow_infinite=True)
        self.epsilon = as_positive(epsilon, "epsilon")
        self.bias = bias

    def terms(self, t: Time, x: State, u: Input, spacing: Time | None) -> RiccatiTerms:
        nominal = self.jacobian_terms(t, x, u)
        # c = 2, because the paper's z contains γ N / ε as well as L x.
        return robust_terms(
            nominal, self.plant, (t, x, u), spacing, gamma=self.gamma, s=self.epsilon, c=2, bias=self.bias
        )
