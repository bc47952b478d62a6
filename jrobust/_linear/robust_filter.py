"""The forward filter of Blanco, Neveux and Thomas, "H∞ smoothing for continuous uncertain systems"."""

from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp

from .._engine.filter import Innovation, Measurement, Rates
from .._engine.riccati import AbstractRiccatiFilter, RiccatiTerms
from .._engine.symmetric import inverse, restore_positivity
from .._model.abstract_plant import Input, Square, State, Time
from .._model.linear_plant import LinearPlant
from .._results import RESULTS, first_failure, first_of
from .auxiliary import Auxiliary, penalty
from .base import AbstractRobustHInf
from .checks import check_time_invariant
from .exponential import mean_exponential
from .flow import closed_form
from .panels import panels
from .steady import steady_state, steady_X


class Constant(eqx.Module):
    X: Square

    def __call__(self, t: Time) -> Square:
        return self.X


class Preparation(NamedTuple):
    """What is known before a run starts. `Qf` is there only in steady state."""

    start: Time
    X: Callable[[Time], Square]
    Qf: Square | None = None
    streaming: bool = False


class RobustHInfFilter(AbstractRobustHInf, AbstractRiccatiFilter):
    """The robust H∞ filter of Blanco et al. With `gamma=inf` and no `epsilon` it is the Kalman–Bucy filter.

    From `x(0) = x̂(0) = 0` and without known inputs, it keeps `∫|z − ẑ|² ≤ γ² ∫|w|²` for every admissible Δ.
    On `Samples`, the noise of a sample is the mean of `D w` since the row before.

    Args:
        plant: `D D'` must be invertible. A function `N` must be linear in x.
        gamma: The attenuation level, which may be infinite.
        epsilon: Trades the noise `E1 / ε` against the weight `ε² N'N`. It is the reciprocal of the extended
            robust filter's. None ignores the uncertainty.
        steady: Whether to use the algebraic Riccati equations, and ignore `P0`. Samples may be uneven, so
            between them `P` moves on from its steady value.
        shared: With both `E1` and `E2`: True designs for `Δ1 = Δ2` of norm up to 1, as the paper does, and
            False for every `‖[Δ1; Δ2]‖ ≤ 1`. None follows the paper, with a warning, if the shapes allow.
        max_panels: For uncertainty that varies in time, the most polynomial pieces that `X(t)` may take.
    """

    preparation: Preparation | None
    smooths: ClassVar[bool] = False

    def __init__(
        self,
        plant: LinearPlant,
        gamma: Any,
        epsilon: Any = None,
        *,
        steady: bool = False,
        shared: bool | None = None,
        max_panels: int = 512,
    ) -> None:
        super().__init__(plant, gamma, epsilon, steady, shared, max_panels)
        self.preparation = None

    @property
    def is_single_pass(self) -> bool:
        return False

    @property
    def updates_by_terms(self) -> bool:
        return True

    def prepare(self, t0: Time, t1: Time | None) -> tuple[Self, RESULTS]:
        """Solve for `X` backward from `X(t1) = 0`. Without an end, `X` is the steady one."""
        scaled = self.scaled
        if self.steady:
            state = steady_state(scaled, self.gamma)
            return self.prepared_with(Preparation(t0, Constant(state.X), state.Qf, t1 is None)), state.forward
        # Accelerators would otherwise multiply float32 matrices at lower precision.
        with jax.default_matmul_precision("highest"):
            if t1 is None or not scaled.is_robust:
                if scaled.is_robust:
                    check_time_invariant(self.plant, "A stream")
                constant, result = steady_X(scaled)
                X = Constant(constant)
            elif scaled.varies:
                X, result = panels(scaled, t0, t1, self.max_panels)
            else:
                X, result = closed_form(self.plant.A, *scaled.weights_at(t0), t0, t1)
        regular = first_failure((scaled.has_regular_noise(t0), RESULTS.singular_weight))
        return self.prepared_with(Preparation(t0, X, None, t1 is None)), first_of(regular, result)

    def prepared_with(self, preparation: Preparation) -> Self:
        return eqx.tree_at(
            lambda self: self.preparation, self, preparation, is_leaf=lambda leaf: leaf is None
        )

    def initial_P(self, P0: Square) -> Square:
        return P0 if self._prepared.Qf is None else self._prepared.Qf

    def starting_at(self, t: Time) -> Self:
        return self.prepared_with(self._prepared._replace(start=t))

    def auxiliary_at(self, t: Time) -> Auxiliary:
        return self.scaled.auxiliary_at(t, self._prepared.X(t))

    def terms(self, t: Time, x: State, u: Input, spacing: Time | None) -> RiccatiTerms:
        plant, (A, B, C, D) = self.plant, self.auxiliary_at(t)
        R, S = D @ D.T, B @ D.T
        if spacing is not None:
            # The noise in the first sample comes before the start, so it has not driven the state.
            R, S = R / spacing, jnp.where(t != self._prepared.start, mean_exponential(A * spacing, S), 0)
        f, h = A @ x + plant.Bu @ u, C @ x + plant.Du @ u
        return RiccatiTerms(f, h, A, C, W=B @ B.T, R=R, M=penalty(plant, self.gamma), S=S)

    @property
    def integrates_P(self) -> bool:
        return not self.steady

    def algebraic_P(self, t: Time, x: State, u: Input, spacing: Time | None) -> tuple[Square, RESULTS]:
        assert self._prepared.Qf is not None
        return self._prepared.Qf, RESULTS.successful

    def rates(self, t: Time, x: State, P: Square, u: Input, measurement: Measurement | None) -> Rates:
        if self.steady and measurement is None:
            return FixedTerms(self.plant, self.terms(t, x, u, None)).rates(t, x, P, u, None)
        return super().rates(t, x, P, u, measurement)

    def update(
        self, t: Time, x: State, P: Square, u: Input, measurement: Measurement
    ) -> tuple[State, Square, Innovation]:
        terms, (start, X, Qf, streaming) = self.terms(t, x, u, measurement.spacing), self._prepared
        if Qf is not None:
            P = jnp.where(t != start, P, Qf)
        if streaming or not isinstance(X, Constant):
            # S is exact only for constant coefficients and a known start. It must not explain more than P.
            assert terms.S is not None
            explained = terms.S @ inverse(terms.R) @ terms.S.T
            P = restore_positivity(P - explained) + explained
        return FixedTerms(self.plant, terms).update(t, x, P, u, measurement)

    @property
    def _prepared(self) -> Preparation:
        if self.preparation is None:
            raise ValueError(
                "The filter's equations need X(t). Use the filter that `prepare(t0, t1)` returns."
            )
        return self.preparation


class FixedTerms(AbstractRiccatiFilter):
    """The engine's equations on terms that have been evaluated already."""

    plant: LinearPlant
    evaluated: RiccatiTerms

    def terms(self, t: Time, x: State, u: Input, spacing: Time | None) -> RiccatiTerms:
        return self.evaluated
