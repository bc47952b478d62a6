"""What the nonlinear filters have in common: a plant, two weights, and the pieces of their equations."""

from collections.abc import Callable
from typing import Any, ClassVar, Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from .._engine.riccati import AbstractRiccatiFilter, RiccatiTerms
from .._model.abstract_plant import AbstractPlant, Input, Square, State, Time
from .._model.arguments import Weight, as_clip, as_noise_weight, as_weight, weight_matrix, with_array_leaves
from .._model.matrices import evaluate
from .._model.sdc import sdc_at
from .._model.snapshot import Snapshot, take_snapshot
from .._results import RESULTS
from .weight_functions import check_weight_function, weight_from


class AbstractNonlinearFilter(AbstractRiccatiFilter):
    """A Riccati filter with the weights `Q` on the disturbance and `R` on the measurement noise.

    Each is a scalar (times the identity), a vector (the diagonal) or a matrix. `Q` is an intensity. `R` is
    an intensity for a `Signal`, and the covariance of one sample for `Samples`. For a discrete-time plant, `Q` is
    the covariance of one step. Either may also be a function or an Equinox module of `(t, x, u)` that returns one of
    those forms. It is evaluated at the estimate, and `tune` can move a module's arrays.

    `clip` is a scalar or one number for each output, in the units of `y`. Each innovation `e` then moves the
    estimate as `e / √(1 + (e / clip)²)` would, so that a short, strong disturbance cannot throw it far.
    Infinity leaves an output unclipped.
    """

    plant: AbstractPlant
    Q: Weight | Callable[..., Any]
    R: Weight | Callable[..., Any]
    clip: Float[Array, "..."] | None = eqx.field(default=None, kw_only=True)
    _snapshot: Snapshot = eqx.field(static=True, default=Snapshot(), kw_only=True, repr=False)

    weight_fields: ClassVar[tuple[str, ...]] = ("Q", "R")

    def __init__(self, plant: AbstractPlant, Q: Any, R: Any, *, clip: Any = None) -> None:
        if not isinstance(plant, AbstractPlant):
            raise TypeError(f"`plant` must be a `Plant` or a `LinearPlant`, not a {type(plant).__name__}.")
        self.plant = plant
        self.Q = with_array_leaves(Q) if callable(Q) else as_weight(Q, "Q", plant.n_disturbances)
        self.R = with_array_leaves(R) if callable(R) else as_noise_weight(R, plant.n_outputs)
        self._snapshot = take_snapshot((evaluate, weight, plant.origin()) for weight in (self.Q, self.R))
        for name, weight, size in (("Q", self.Q, plant.n_disturbances), ("R", self.R, plant.n_outputs)):
            if callable(weight):
                check_weight_function(self._snapshot.frozen(weight), name, size, plant.origin())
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

    def with_R(self, R: Weight) -> Self:
        return eqx.tree_at(lambda filter: filter.R, self, R)

    def advice(self, result: RESULTS) -> str:
        if result != RESULTS.not_finite or not (callable(self.Q) or callable(self.R)):
            return ""
        return (
            "A function for Q or R ends the run in this way if it gives a negative variance, or an R that is not "
            "positive definite. Keep it positive, for instance with `jax.nn.softplus`."
        )

    def noise_terms(self, t: Time, x: State, u: Input) -> tuple[Square, Float[Array, "m m"]]:
        """`G Q G'` and `R`."""
        G = self.plant.on_errors(self.plant.G_at(t, x, u), t, x, u)
        x = x if self.plant.bounds is None else self.plant.bounds.clip(x)
        Q, R = (
            weight_from(self._snapshot.frozen(weight), t, x, u, definite=definite)
            if callable(weight)
            else weight
            for weight, definite in ((self.Q, False), (self.R, True))
        )
        return G @ weight_matrix(Q, G.shape[1]) @ G.T, weight_matrix(R, self.plant.n_outputs)

    def jacobian_terms(self, t: Time, x: State, u: Input) -> RiccatiTerms:
        """The extended Kalman filter's terms: `A = ∇f` and `C = ∇h`."""
        A, C = (jax.jacfwd(g, argnums=1)(t, x, u) for g in (self.plant.f_at, self.plant.h_at))
        return self._nominal_terms(t, x, u, self.plant.error_dynamics(A, t, x, u), self.plant.per_error(C, x))

    def sdc_terms(self, t: Time, x: State, u: Input) -> RiccatiTerms:
        """The differential SDRE filter's terms: `A` and `C` from the plant's SDC form."""
        return self._nominal_terms(t, x, u, *sdc_at(self.plant, t, x, u))

    def _nominal_terms(self, t: Time, x: State, u: Input, A: Square, C: Float[Array, "m n"]) -> RiccatiTerms:
        return RiccatiTerms(
            self.plant.f_at(t, x, u), self.plant.h_at(t, x, u), A, C, *self.noise_terms(t, x, u)
        )
