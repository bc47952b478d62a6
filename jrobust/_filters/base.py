"""What the nonlinear filters have in common: a plant, two weights, and the pieces of their equations."""

from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from .._engine.riccati import AbstractRiccatiFilter, RiccatiTerms
from .._model.abstract_plant import AbstractPlant, Input, Square, State, Time
from .._model.arguments import Weight, as_clip, as_noise_weight, as_weight, weight_matrix
from .._model.sdc import sdc_at


class AbstractNonlinearFilter(AbstractRiccatiFilter):
    """A Riccati filter with the weights `Q` on the disturbance and `R` on the measurement noise.

    Each is a scalar (times the identity), a vector (the diagonal) or a matrix. `Q` is an intensity. `R` is
    an intensity for a `Signal`, and the covariance of one sample for `Samples`.

    `clip` is a scalar or one number for each output, in the units of `y`. Each innovation `e` then moves the
    estimate as `e / √(1 + (e / clip)²)` would, so that a short, strong disturbance cannot throw it far.
    Infinity leaves an output unclipped.
    """

    plant: AbstractPlant
    Q: Weight
    R: Weight
    clip: Float[Array, "..."] | None = eqx.field(default=None, kw_only=True)

    weight_fields: ClassVar[tuple[str, ...]] = ("Q", "R")

    def __init__(self, plant: AbstractPlant, Q: Any, R: Any, *, clip: Any = None) -> None:
        if not isinstance(plant, AbstractPlant):
            raise TypeError(f"`plant` must be a `Plant` or a `LinearPlant`, not a {type(plant).__name__}.")
        self.plant = plant
        self.Q = as_weight(Q, "Q", plant.n_disturbances)
        self.R = as_noise_weight(R, plant.n_outputs)
        if not self._redefines_clip():
            self.clip = None if clip is None else as_clip(clip, plant.n_outputs)
        elif clip is not None:
            raise TypeError(
                f"{type(self).__name__} defines a `clip` of its own, which hides the bound on the innovation. "
                "Rename it, or remove it and use the inherited field."
            )

    @classmethod
    def _redefines_clip(cls) -> bool:
        """A subclass may use the name for something else, which must not be taken for this bound."""
        inherited = AbstractNonlinearFilter.__dataclass_fields__["clip"]
        return cls.__dataclass_fields__["clip"] is not inherited or cls.clip is not None

    @property
    def innovation_bound(self) -> Float[Array, "..."] | None:
        return None if self._redefines_clip() else self.clip

    def is_valid(self) -> Bool[Array, ""]:
        clip = self.innovation_bound
        return super().is_valid() if clip is None else super().is_valid() & jnp.all(clip > 0)

    def jacobian_terms(self, t: Time, x: State, u: Input) -> RiccatiTerms:
        """The extended Kalman filter's terms: `A = ∇f` and `C = ∇h`."""
        A, C = (jax.jacfwd(g, argnums=1)(t, x, u) for g in (self.plant.f_at, self.plant.h_at))
        return self._nominal_terms(t, x, u, A, C)

    def sdc_terms(self, t: Time, x: State, u: Input) -> RiccatiTerms:
        """The differential SDRE filter's terms: `A` and `C` from the plant's SDC form."""
        return self._nominal_terms(t, x, u, *sdc_at(self.plant, t, x, u))

    def _nominal_terms(self, t: Time, x: State, u: Input, A: Square, C: Float[Array, "m n"]) -> RiccatiTerms:
        plant, G = self.plant, self.plant.G_at(t, x, u)
        Q, R = weight_matrix(self.Q, G.shape[1]), weight_matrix(self.R, plant.n_outputs)
        return RiccatiTerms(f=plant.f_at(t, x, u), h=plant.h_at(t, x, u), A=A, C=C, W=G @ Q @ G.T, R=R)
