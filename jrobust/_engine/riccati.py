"""The equations that every Riccati filter shares. A filter supplies only their coefficients."""

import abc
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from .._model.abstract_plant import Input, Output, Square, State, Time
from .._results import RESULTS
from .filter import AbstractFilter, Innovation, Measurement, Rates
from .symmetric import inverse, is_large

Gain = Float[Array, "n m"]


class RiccatiTerms(NamedTuple):
    """The coefficients, at one `(t, x̂, u)`, of

    ```text
    dx̂/dt = f + K (y − h) + P b             K = (P C' + S) R⁻¹
    dP/dt = A P + P A' + W − K R K' + P M P
    ```

    `M`, `b` and `S` are zero when left out.
    """

    f: State
    h: Output
    A: Square
    C: Float[Array, "m n"]
    W: Square
    R: Float[Array, "m m"]
    M: Square | None = None
    b: State | None = None
    S: Float[Array, "n m"] | None = None

    def cross(self, P: Square) -> Gain:
        """`P C' + S`, which is also `K R`."""
        return P @ self.C.T if self.S is None else P @ self.C.T + self.S

    def restricted_to(self, present: Bool[Array, " m"]) -> "RiccatiTerms":
        """Absent channels see nothing and have unit noise of their own, so they change nothing."""
        return self._replace(
            C=jnp.where(present[:, None], self.C, 0),
            R=jnp.where(present[:, None] & present[None, :], self.R, jnp.eye(len(present))),
            S=None if self.S is None else jnp.where(present[None, :], self.S, 0),
        )


class AbstractRiccatiFilter(AbstractFilter):
    """Subclass this, hold a `plant` and define `terms`, to get a filter that works everywhere."""

    @abc.abstractmethod
    def terms(self, t: Time, x: State, u: Input, spacing: Time | None) -> RiccatiTerms:
        """The coefficients at the estimate `x`.

        `spacing` is None in the differential equations. At a sample it is the time since the one before,
        and `R` is then that sample's covariance.
        """

    @property
    def follows_plant(self) -> bool:
        return True

    def sample_terms(self, t: Time, x: State, P: Square, u: Input, spacing: Time | None) -> RiccatiTerms:
        """The coefficients at a sample, for a filter in which they depend on the `P` before it."""
        return self.terms(t, x, u, spacing)

    @property
    def innovation_bound(self) -> Float[Array, "..."] | None:
        """The `clip` on the innovation, for all outputs or for each, or None."""
        return None

    def rates(self, t: Time, x: State, P: Square, u: Input, measurement: Measurement | None) -> Rates:
        terms = self.terms(t, x, u, None)
        dx, K, gain = terms.f, None, jnp.zeros(())
        if measurement is not None:
            P = self._current_P(t, x, P, u, None)
            terms, innovation = self._observed(terms, measurement)
            K = terms.cross(P) @ inverse(terms.R)
            dx = dx + self._clipped(K, innovation) @ innovation
            gain = jnp.vdot(K, terms.C.T)
        if terms.b is not None:
            dx = dx + P @ terms.b
        dP = (_in_few_products if is_large(len(P)) else _term_by_term)(terms, P, K)
        return Rates(dx, dP if self.integrates_P else jnp.zeros_like(P), gain)

    def update(
        self, t: Time, x: State, P: Square, u: Input, measurement: Measurement
    ) -> tuple[State, Square, Innovation]:
        P = self._current_P(t, x, P, u, measurement.spacing)
        terms, innovation = self._observed(self.sample_terms(t, x, P, u, measurement.spacing), measurement)
        C, R, S = terms.C, terms.R, jnp.zeros_like(terms.C.T) if terms.S is None else terms.S
        PC = P @ C.T + S
        covariance = C @ PC + (C @ S).T + R
        precision = inverse(covariance)
        K = self._clipped(PC @ precision, innovation)
        # Joseph's form, (I − K C) P (I − K C)' + K R K', which holds for any K: clipped, or merely rounded.
        kept = P - K @ (C @ P)
        cross = (S - K @ (C @ S)) @ K.T
        P = kept - (kept @ C.T) @ K.T + K @ R @ K.T - cross - cross.T
        return x + K @ innovation, P, Innovation(innovation, covariance, innovation @ precision @ innovation)

    def _clipped(self, K: Gain, innovation: Output) -> Gain:
        """The gain that turns each channel's innovation `e` into `e / √(1 + (e / clip)²)`."""
        clip = self.innovation_bound
        return K if clip is None else K * lax.rsqrt(1 + (innovation * (1 / clip)) ** 2)[None, :]

    def _observed(self, terms: RiccatiTerms, measurement: Measurement) -> tuple[RiccatiTerms, Output]:
        innovation = jnp.where(measurement.present, self.plant.residual(measurement.y, terms.h), 0)
        return terms.restricted_to(measurement.present), innovation

    def _current_P(self, t: Time, x: State, P: Square, u: Input, spacing: Time | None) -> Square:
        if self.integrates_P:
            return P
        P, result = self.algebraic_P(t, x, u, spacing)
        # NaN stops the run, and the diagnosis then asks for the reason.
        return jnp.where(result == RESULTS.successful, P, jnp.nan)


def _term_by_term(terms: RiccatiTerms, P: Square, K: Gain | None) -> Square:
    """dP/dt in the form that keeps the zeros of `A`, and needs only a triangle of the other products."""
    AP = terms.A @ P
    dP = AP + AP.T + terms.W
    if terms.M is not None:
        dP = dP + P @ terms.M @ P
    return dP if K is None else dP - K @ terms.cross(P).T


def _in_few_products(terms: RiccatiTerms, P: Square, K: Gain | None) -> Square:
    """dP/dt as `X + X' + W`, with `X = (A + P M / 2 − K C / 2) P − K S' / 2`. It suits dense products."""
    F = terms.A if terms.M is None else terms.A + P @ terms.M / 2
    X = (F if K is None else F - K @ terms.C / 2) @ P
    if K is not None and terms.S is not None:
        X = X - K @ terms.S.T / 2
    return X + X.T + terms.W
