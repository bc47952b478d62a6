"""The unscented Kalman filter, as a Kalman filter on a statistical linearisation.

See Wan and van der Merwe, "The unscented Kalman filter for nonlinear estimation", and for continuous time Särkkä,
"On unscented Kalman filtering for state estimation of continuous-time nonlinear systems".
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from .._engine.riccati import RiccatiTerms
from .._engine.symmetric import square_root
from .._model.abstract_plant import AbstractPlant, Input, Square, State, Time
from .._model.arguments import as_duration
from .base import AbstractNonlinearFilter

_WIDEST_TURN = math.pi / 2
_ROUNDINGS = 2


class _Fit(NamedTuple):
    """A function of the error `d` as `mean + slope @ d`, and the covariance of what that leaves out."""

    mean: Float[Array, " k"]
    slope: Float[Array, "k n"]
    rest: Float[Array, "k k"]


class UnscentedKalmanFilter(AbstractNonlinearFilter):
    """The Kalman filter with sigma points in the place of Jacobians. It ignores the plant's uncertainty.

    The points lie `alpha √(n + kappa)` standard deviations from the estimate, along the columns of Cholesky's
    factor of `P`, and are drawn anew for each sample. With the defaults no weight is negative. In an angle state or
    an attitude they go a quarter turn at most.

    Args:
        plant: In continuous or discrete time.
        Q: The weight on the disturbance.
        R: The weight on the measurement noise.
        alpha: Scales the spread of the points.
        beta: Adds weight to the central point in covariances. 2 suits a Gaussian.
        kappa: Widens the spread.
        clip: A bound on the innovation. See `AbstractNonlinearFilter`.
    """

    alpha: float = eqx.field(static=True)
    beta: float = eqx.field(static=True)
    kappa: float = eqx.field(static=True)

    def __init__(
        self,
        plant: AbstractPlant,
        Q: Any,
        R: Any,
        *,
        alpha: float = 1.0,
        beta: float = 2.0,
        kappa: float = 0.0,
        clip: Any = None,
    ) -> None:
        super().__init__(plant, Q, R, clip=clip)
        self.alpha = as_duration(alpha, "alpha")
        self.beta = float(beta)
        self.kappa = float(kappa)
        if not -plant.n_errors < self.kappa < math.inf or not math.isfinite(self.beta):
            raise ValueError(f"`beta` and `kappa` must be finite, and `kappa` above {-plant.n_errors}.")

    @property
    def averages_model(self) -> list[bool]:
        return [True]

    @property
    def rounding_gain(self) -> float:
        return max(1, self.n_errors / (self.alpha**2 * (self.n_errors + self.kappa)))

    def terms(self, t: Time, x: State, u: Input, spacing: Time | None) -> RiccatiTerms:
        """Those of a `P` that tends to zero."""
        return self.jacobian_terms(t, x, u)

    def terms_given_P(self, t: Time, x: State, P: Square, u: Input, spacing: Time | None) -> RiccatiTerms:
        plant = self.plant
        is_discrete = plant.dt is not None
        # A solver's stages, or a negative weight, can leave `P` indefinite.
        is_safe = is_discrete and self._central_weight >= 0
        L = square_root(P, least=len(P) * float(jnp.finfo(P.dtype).eps), may_be_indefinite=not is_safe)
        f, h = plant.f_at(t, x, u), plant.h_at(t, x, u)
        motion = self._fit(lambda d: plant.error_motion(t, x, f, d, u), L, x, plant.coordinates_size(f))
        seen = self._fit(lambda d: plant.residual(plant.h_at(t, plant.moved(x, d), u), h), L, x, jnp.abs(h))
        W, R = self.noise_terms(t, x, u)
        return RiccatiTerms(
            f=plant.moved(f, motion.mean) if is_discrete else f + plant.as_rate(x, motion.mean),
            h=h + seen.mean,
            A=motion.slope,
            C=seen.slope,
            # What a linearisation leaves out is of second order in time, so a differential equation has none.
            W=W + motion.rest if is_discrete else W,
            R=R if spacing is None else R + seen.rest,
        )

    @property
    def _central_weight(self) -> float:
        """In covariances."""
        n = self.plant.n_errors
        return 1 - n / (self.alpha**2 * (n + self.kappa)) + 1 - self.alpha**2 + self.beta

    def _fit(self, function: Callable[[Array], Array], L: Square, x: State, sizes: Array) -> _Fit:
        """`function` is a difference of values of these `sizes`, and is zero at zero.

        Pairing the points gives their covariance as a sum of squares.
        """
        n = len(L)
        square = self.alpha**2 * (n + self.kappa)
        spreads = self._spreads(L, math.sqrt(square))[:, None]
        steps = spreads * L.T
        plus, minus = jnp.split(jax.vmap(function)(jnp.vstack([steps, -steps])), 2)
        halves = (plus - minus) / 2
        middles = (plus + minus) / 2
        eps = _ROUNDINGS * jnp.finfo(L.dtype).eps
        if L.dtype == jnp.float64:
            middles = middles if self.alpha >= 1 else _without_rounding(middles, eps * sizes[None])
        else:
            # Here the points may be a few roundings apart. Where they agree with the Jacobian, it has more digits.
            J = jnp.nan_to_num(lax.stop_gradient(jax.jacfwd(function)(jnp.zeros(n))), posinf=0, neginf=0)
            rounding = eps * (sizes + jnp.abs(J) @ self.plant.coordinates_size(x))[None]
            halves = steps @ J.T + _without_rounding(halves - steps @ J.T, rounding)
            middles = _without_rounding(middles, rounding)
        mean = middles.sum(0) / square
        bends = middles - mean[None]
        rest = bends.T @ bends / square + self._central_weight * jnp.outer(mean, mean)
        return _Fit(mean, _divided((halves * (1 / spreads)).T, L), rest)

    def _spreads(self, L: Square, spread: float) -> Float[Array, " n"]:
        """In deviations, for each column. A point that went half a turn would come back from the other side."""
        turning = self.plant.turning_errors
        if not turning:
            return jnp.full(len(L), spread)
        turns = spread**2 * jnp.sum(L[np.array(turning)] ** 2, axis=0) / _WIDEST_TURN**2
        return spread * lax.rsqrt(jnp.maximum(turns, 1))


def _without_rounding(values: Array, rounding: Array) -> Array:
    """Moved toward zero by up to `rounding`, which a small `alpha` would magnify. Derivatives pass as they are."""
    return values - lax.stop_gradient(jnp.clip(values, -rounding, rounding))


def _divided(D: Float[Array, "k n"], L: Square) -> Float[Array, "k n"]:
    """`D L⁻¹` by back substitution. A state with no variance has no slope to find, and gets zero."""

    def substitute(D: Array, k: Array) -> tuple[Array, Array]:
        column = D[:, k] * jnp.where(L[k, k] > 0, 1 / jnp.where(L[k, k] > 0, L[k, k], 1), 0)
        return D - jnp.outer(column, L[k]), column

    return lax.scan(substitute, D, jnp.arange(len(L)), reverse=True)[1].T
