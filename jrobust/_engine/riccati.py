"""The equations that every Riccati filter shares. A filter supplies only their coefficients."""

import abc
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from .._model.abstract_plant import AbstractPlant, Input, Output, Square, State, Time
from .._results import RESULTS
from .filter import AbstractMomentFilter, Innovation, Measurement, Rates
from .robust_step import can_inflate, inflated
from .state import Belief
from .symmetric import inverse, is_large, pack, unpack

Gain = Float[Array, "n m"]


class RiccatiTerms(NamedTuple):
    """The coefficients, at one `(t, x̂, u)`, of

    ```text
    dx̂/dt = f + K (y − h) + P b             K = (P C' + S) R⁻¹
    dP/dt = A P + P A' + W − K R K' + P M P
    ```

    `M`, `b` and `S` are zero when left out. In discrete time a step, with `P̃ = (P⁻¹ − M)⁻¹`, is

    ```text
    x̂⁺ = f + A P̃ b                          P⁺ = A P̃ A' + W
    ```

    With quaternions, all but `f` are in tangent coordinates.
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


class AbstractRiccatiFilter(AbstractMomentFilter):
    """Subclass this, hold a `plant` and define `terms`, to get a filter that works everywhere."""

    @abc.abstractmethod
    def terms(self, t: Time, x: State, u: Input, spacing: Time | None) -> RiccatiTerms:
        """The coefficients at the estimate `x`.

        `spacing` is None between samples. At a sample it is the time since the one before,
        and `R` is then that sample's covariance.
        """

    @property
    def belief_plants(self) -> tuple[AbstractPlant]:
        return (self.plant,)

    def terms_given_P(self, t: Time, x: State, P: Square, u: Input, spacing: Time | None) -> RiccatiTerms:
        """The same as `terms`, unless a filter overrides it because its coefficients depend on `P`."""
        return self.terms(t, x, u, spacing)

    @property
    def updates_by_terms(self) -> bool:
        """Whether its coefficients tell what it does at a sample. A subclass may do something else there."""
        return type(self).update is AbstractRiccatiFilter.update

    @property
    def has_innovations(self) -> bool:
        return True

    def check_can_smooth(self) -> None:
        if not self.integrates_P:
            super().check_can_smooth()

    @property
    def innovation_bound(self) -> Float[Array, "..."] | None:
        """The `clip` on the innovation, for all outputs or for each, or None."""
        return None

    def rates(self, t: Time, x: State, P: Square, u: Input, measurement: Measurement | None) -> Rates:
        terms = self.terms_given_P(t, x, P, u, None)
        innovation = None
        if measurement is not None:
            P = self._current_P(t, x, P, u, None)
            terms, innovation = observed(self.plant, terms, measurement)
            innovation = clipped(innovation, innovation, self.innovation_bound)
        rates = riccati_rates(terms, P, innovation)
        rates = rates._replace(x=terms.f + self.plant.as_rate(x, rates.x))
        return rates if self.integrates_P else rates._replace(P=jnp.zeros_like(P))

    def predict_state(self, t: Time, state: Belief, u: Input) -> tuple[Belief, Bool[Array, ""]]:
        P = unpack(state.P)
        terms = self.terms_given_P(t, state.x, P, u, None)
        exists = jnp.array(True) if terms.M is None else can_inflate(P, terms.M)
        AP = terms.A @ inflated(P, terms.M)
        x = terms.f if terms.b is None else self.plant.moved(terms.f, AP @ terms.b)
        return Belief(x, pack(AP @ terms.A.T + terms.W)), exists

    def exists_at(self, t: Time, state: Belief, u: Input) -> Bool[Array, ""]:
        return self.predict_state(t, state, u)[1]

    def update(
        self, t: Time, x: State, P: Square, u: Input, measurement: Measurement
    ) -> tuple[State, Square, Innovation]:
        P = self._current_P(t, x, P, u, measurement.spacing)
        terms = self.terms_given_P(t, x, P, u, measurement.spacing)
        terms, innovation = observed(self.plant, terms, measurement)
        C, R, S = terms.C, terms.R, jnp.zeros_like(terms.C.T) if terms.S is None else terms.S
        PC = P @ C.T + S
        covariance = C @ PC + (C @ S).T + R
        precision = inverse(covariance)
        K = clipped(PC @ precision, innovation, self.innovation_bound)
        # Joseph's form, (I − K C) P (I − K C)' + K R K', which holds for any K: clipped, or merely rounded.
        kept = P - K @ (C @ P)
        cross = (S - K @ (C @ S)) @ K.T
        P = kept - (kept @ C.T) @ K.T + K @ R @ K.T - cross - cross.T
        x = self.plant.moved(x, K @ innovation)
        return x, P, Innovation(innovation, covariance, innovation @ precision @ innovation)

    def _current_P(self, t: Time, x: State, P: Square, u: Input, spacing: Time | None) -> Square:
        if self.integrates_P:
            return P
        P, result = self.algebraic_P(t, x, u, spacing)
        # NaN stops the run, and the diagnosis then asks for the reason.
        return jnp.where(result == RESULTS.successful, P, jnp.nan)


def observed(
    plant: AbstractPlant, terms: RiccatiTerms, measurement: Measurement
) -> tuple[RiccatiTerms, Output]:
    """The terms and the innovation of the channels that are present."""
    innovation = jnp.where(measurement.present, plant.residual(measurement.y, terms.h), 0)
    return terms.restricted_to(measurement.present), innovation


def clipped(columns: Float[Array, "... m"], innovation: Output, clip: Array | None) -> Float[Array, "... m"]:
    """Each channel's column, scaled as `clip` scales its innovation `e`: by `1 / √(1 + (e / clip)²)`."""
    if clip is None:
        return columns
    return columns * jnp.broadcast_to(lax.rsqrt(1 + (innovation * (1 / clip)) ** 2), columns.shape)


def riccati_rates(terms: RiccatiTerms, P: Square, innovation: Output | None) -> Rates:
    """The equations of `RiccatiTerms`, without `f`. `innovation` is None between samples."""
    dx = jnp.zeros(len(P))
    gain = jnp.zeros(())
    K = None
    if innovation is not None:
        K = terms.cross(P) @ inverse(terms.R)
        dx = dx + K @ innovation
        gain = jnp.vdot(K, terms.C.T)
    if terms.b is not None:
        dx = dx + P @ terms.b
    return Rates(dx, (_in_few_products if is_large(len(P)) else _term_by_term)(terms, P, K), gain)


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
