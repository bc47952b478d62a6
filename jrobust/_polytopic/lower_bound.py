"""An error variance that no linear time-invariant filter, of any order, beats on the whole polytope.

Run some plants of the polytope side by side on independent noises, with `y = Σ √p_i y_i` and
`z = Σ √p_i z_i`. A filter's error variance on this mixture is the `p`-weighted mean of its variances on the
plants. That is at most its worst case, and at least the variance of the mixture's Kalman filter.
"""

from typing import NamedTuple

import numpy as np
import scipy.linalg
from jaxtyping import Float

from .errors import SolverFailureError
from .plants import Plants
from .systems import StrictlyProper, Weights, variances
from .worst_case import maximise_on_simplex, sample_weights, variance_peaks

Shares = Float[np.ndarray, " points"]

_ROUNDS = 12
_TOLERANCE = 2e-4


class LowerBound(NamedTuple):
    """The bound, with the plants and shares of the mixture that gives it."""

    variance: float
    points: Weights
    shares: Shares


def kalman_filter(plant: Plants) -> tuple[StrictlyProper, float]:
    """The steady-state Kalman filter of one plant, and its error variance."""
    A, B, C, D, L = plant
    P = scipy.linalg.solve_continuous_are(A.T, C.T, B @ B.T, D @ D.T, s=B @ D.T, balanced=False)
    K = np.linalg.solve(D @ D.T, C @ P + D @ B.T).T
    return StrictlyProper(A - K @ C, K, L), float(np.trace(L @ P @ L.T))


def mixture(plants: Plants, shares: Shares) -> Plants:
    C, D, L = (np.hstack(list(np.sqrt(shares)[:, None, None] * M)) for M in (plants.C, plants.D, plants.L))
    A, B = (np.asarray(scipy.linalg.block_diag(*M)) for M in (plants.A, plants.B))
    return Plants(A, B, C, D, L)


def lower_bound(plants: Plants) -> LowerBound:
    """Alternately find the least favourable shares, and add the plants on which their filter is worst."""
    count, n, _ = plants.A.shape
    # The cost of a Riccati equation grows with the cube of the mixture's order.
    room = max(6, 32 // n)
    singles, shares = sample_weights(count, 0)[:, None], np.ones(1)
    points = max(singles, key=lambda point: _checked_bound(plants.at(point), np.ones(1))[1])
    best = None
    for _ in range(_ROUNDS):
        shares = _least_favourable(plants.at(points), shares)
        kept = np.argsort(-shares)[: min(room, np.count_nonzero(shares > 1e-6))]
        points, shares = points[kept], shares[kept] / shares[kept].sum()
        filter, bound, _ = _checked_bound(plants.at(points), shares)
        if filter is None:
            break
        if best is None or bound > best.variance:
            best = LowerBound(bound, points, shares)
        peaks, heights = variance_peaks(plants.error_systems(filter), n_samples=40, n_starts=4)
        new = _distinct(peaks[heights > (1 + _TOLERANCE) * bound], plants)
        if not len(new):
            break
        points = np.vstack([points, new])
        shares = np.concatenate([0.9 * shares, np.full(len(new), 0.1 / len(new))])
    if best is None:
        raise SolverFailureError(
            "No vertex has a Kalman filter that passes its accuracy check. Add measurement noise, or "
            "remove modes that are many decades faster or slower than the rest."
        )
    return best


def least_favourable_kalman(plants: Plants, lower: LowerBound) -> StrictlyProper:
    """The Kalman filter of the mixture's mean plant or, if that has none, of the first plant that does."""
    points = np.vstack([lower.shares @ lower.points, lower.points, sample_weights(len(plants.A), 0)])
    filters = (_checked_bound(plants.at(point[None]), np.ones(1))[0] for point in points)
    return next(filter for filter in filters if filter is not None)


def _distinct(points: Weights, plants: Plants) -> Weights:
    entries = plants.entries()
    places, tolerance = points @ entries, 1e-3 * np.ptp(entries, axis=0) + 1e-12
    repeated = (np.abs(places[:, None] - places) <= tolerance).all(axis=-1)
    return points[~np.tril(repeated, -1).any(axis=1)]


def _least_favourable(plants: Plants, start: Shares) -> Shares:
    """The bound is concave in the shares, and its gradient is the Kalman filter's variance on each plant."""
    if len(start) == 1:
        return start
    scale = _checked_bound(plants, start)[1] or 1.0

    def slope(shares: Shares) -> tuple[float, Shares]:
        _, bound, each = _checked_bound(plants, shares)
        return bound / scale, each / scale

    return maximise_on_simplex(slope, start, iterations=25, ftol=1e-6)


def _checked_bound(plants: Plants, shares: Shares) -> tuple[StrictlyProper | None, float, Shares]:
    """The mixture's Kalman filter, the bound, and the variance on each plant; or no filter and zeros."""
    failure = None, 0.0, np.zeros(len(shares))
    try:
        filter, by_riccati = kalman_filter(mixture(plants, shares))
    except (np.linalg.LinAlgError, ValueError):
        return failure
    each = variances(plants.error_systems(filter))
    if not np.isfinite(each).all():
        return failure
    rounding = 1e-16 * np.sum(plants.L**2)
    # Lyapunov equations repeat the result independently, and the bound gives up what the two disagree by.
    doubt = abs(shares @ each - by_riccati) + 1e-9 * abs(by_riccati) + rounding
    if doubt > 1e-3 * by_riccati + 100 * rounding:
        return failure
    return filter, max(by_riccati - 2 * doubt, 0.0), each
