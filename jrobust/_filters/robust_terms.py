"""The terms that turn a nominal filter into a robust one."""

from typing import ClassVar

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from .._engine.riccati import RiccatiTerms
from .._engine.ridge import ridge_inverse
from .._engine.symmetric import inverse
from .._model.abstract_plant import AbstractPlant, Input, Square, State, Time
from .._model.sensitivity import sensitivity
from .base import AbstractNonlinearFilter

_LARGEST_SQUARED_CORRELATION = 0.9


class AbstractRobustFilter(AbstractNonlinearFilter):
    """A filter whose `terms` come from `robust_terms`."""

    attenuation_field: ClassVar[str] = "gamma"

    def terms_given_P(self, t: Time, x: State, P: Square, u: Input, spacing: Time | None) -> RiccatiTerms:
        terms = self.terms(t, x, u, spacing)
        is_correlated = spacing is not None and self.plant.uses_ranges
        return _with_possible_correlation(terms, P) if is_correlated else terms


def robust_terms(
    nominal: RiccatiTerms,
    plant: AbstractPlant,
    point: tuple[Time, State, Input],
    spacing: Time | None,
    *,
    gamma: Float[Array, ""],
    s: Float[Array, ""],
    c: int,
    bias: bool,
) -> RiccatiTerms:
    """With `J = ∇N`: `W += s² E1 E1'`, `R += s² E2 E2'`, `M = c s⁻² J'J + γ⁻² L'L` and `b = s⁻² J'N`.

    From ranges, `N` is constant, so `J = 0`. One `δ` then enters both equations, so `S = s² E1 E2'`.
    """
    L = plant.L_at(point[0])
    penalty = gamma**-2 * (L.T @ L)
    terms = nominal._replace(M=penalty)
    if plant.uses_ranges:
        E1, E2 = (sensitivity(plant, function, *point) for function in (plant.f, plant.h))
        E1 = None if E1 is None else plant.on_errors(E1, *point)
        # A sample sees the mean of δ over Δt, of variance s² / Δt, and the state Δt times that: Δt cancels in S.
        S = None if E1 is None or E2 is None else s**2 * (E1 @ E2.T)
        terms = terms._replace(S=S)
    else:
        E1 = plant.on_errors(plant.E1_at(*point), *point)
        E2 = plant.E2_at(*point)
        N = plant.N_at(*point)
        J = plant.per_error(jax.jacfwd(plant.N_at, argnums=1)(*point), point[1])
        terms = terms._replace(M=c * s**-2 * (J.T @ J) + penalty, b=s**-2 * (J.T @ N) if bias else None)
    if E1 is not None:
        terms = terms._replace(W=terms.W + s**2 * (E1 @ E1.T))
    if E2 is not None:
        # In continuous time s² is an intensity, of which a sample sees the mean.
        duration = 1 if spacing is None or plant.dt is not None else spacing
        terms = terms._replace(R=terms.R + s**2 * (E2 @ E2.T) / duration)
    return terms


def _with_possible_correlation(terms: RiccatiTerms, P: Square) -> RiccatiTerms:
    """Shrink `S` where it claims more correlation than an error of covariance `P` can have with the noise.

    `S` is right to first order in the spacing. At the first sample, after a step in the input, or when the plant
    is faster than its samples, the update could otherwise make `P` indefinite.
    """
    if terms.S is None:
        return terms
    S = jnp.where(jnp.diag(P)[:, None] > 0, terms.S, 0)
    # The sum of the squared canonical correlations, which bounds the largest.
    squared_correlation = jnp.vdot(ridge_inverse(P)[0] @ S, S @ inverse(terms.R))
    excess = jnp.maximum(squared_correlation / _LARGEST_SQUARED_CORRELATION, 1)
    return terms._replace(S=S * lax.rsqrt(excess))
