"""Lowers a filter's true worst-case variance by gradient descent on its matrices."""

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize
from jaxtyping import Array, Float

from .._algebra.lyapunov import solve_lyapunov
from .plants import Plants
from .systems import StrictlyProper, Weights, abscissa, covariance, inverse_root
from .worst_case import variance_peaks

Vector = Float[np.ndarray, " entries"]

_ROUNDS = 10
_ITERATIONS = 60
_TOLERANCE = 3e-4


def refine(plants: Plants, filter: StrictlyProper, points: Weights) -> tuple[StrictlyProper, float]:
    """Alternately minimise the largest variance on some plants, and add those where the result is worst.

    Returns the best filter and its worst variance found. Variances are in units of the lower bound, so the
    search ends when it reaches one. `points` are the plants to begin with.
    """
    peaks, heights = variance_peaks(plants.error_systems(filter))
    best, least = filter, float(heights[0])
    for _ in range(_ROUNDS):
        if least < 1 + _TOLERANCE:
            break
        points = np.unique(np.vstack([points, peaks[heights > 0.9 * heights[0]]]).round(3), axis=0)
        points /= points.sum(axis=1, keepdims=True)
        filter, on_points, converged = _descend(plants.at(points), best)
        peaks, heights = variance_peaks(plants.error_systems(filter))
        gain = least / heights[0] - 1
        if gain > 0:
            best, least = filter, float(heights[0])
        if heights[0] < (1 + _TOLERANCE) * on_points and (converged or gain < _TOLERANCE):
            break
    return best, least


@jax.jit
@jax.value_and_grad
def _log_variance(filter: StrictlyProper, plant: Plants) -> Float[Array, ""]:
    A = jnp.block([[plant.A, jnp.zeros_like(plant.A)], [filter.B @ plant.C, filter.A]])
    B = jnp.vstack([plant.B, filter.B @ plant.D])
    C = jnp.hstack([plant.L, -filter.C])
    return jnp.log(jnp.trace(C @ solve_lyapunov(A, B @ B.T, throw=False).X @ C.T))


def _descend(plants: Plants, filter: StrictlyProper) -> tuple[StrictlyProper, float, bool]:
    """Minimise `t` subject to `log variance ≤ t` on each plant, which has no kinks where two plants tie."""
    n = len(filter.A)
    spread = np.mean([covariance(s)[n:, n:] for s in plants.error_systems(filter).each()], axis=0)
    start = filter.transformed(inverse_root(spread + (1e-6 * np.trace(spread) + 1e-12) * np.eye(n)))
    splits = np.cumsum([M.size for M in start])
    best, least = start, np.inf
    last: tuple[Vector, Vector, Vector] | None = None

    def evaluate(step: Vector) -> tuple[Vector, Vector, Vector]:
        nonlocal best, least, last
        if last is not None and np.array_equal(last[0], step):
            return last
        moved = StrictlyProper(*(M + dM.reshape(M.shape) for M, dM in zip(start, np.split(step, splits))))
        values, slopes = np.full(len(plants.A), np.inf), np.zeros((len(plants.A), len(step)))
        if np.isfinite(step).all() and abscissa(moved.A) < 0:
            # One plant at a time, so that a growing set of plants needs no new compilation.
            for k, plant in enumerate(map(Plants, *plants)):
                values[k], gradient = _log_variance(moved, plant)
                slopes[k] = np.concatenate([np.ravel(np.asarray(M)) for M in gradient])
        if not (np.isfinite(values).all() and np.isfinite(slopes).all()):
            # A high, finite wall makes the line search back off.
            values[:], slopes[:] = 50.0, 0.0
        elif values.max() < least:
            best, least = moved, values.max()
        last = step.copy(), values, slopes
        return last

    height = np.eye(splits[-1] + 1)[-1]
    with jax.enable_x64(True):
        result = scipy.optimize.minimize(
            lambda v: (v[-1], height),
            height * evaluate(np.zeros(splits[-1]))[1].max(),
            jac=True,
            method="SLSQP",
            constraints={
                "type": "ineq",
                "fun": lambda v: v[-1] - evaluate(v[:-1])[1],
                "jac": lambda v: height - np.pad(evaluate(v[:-1])[2], ((0, 0), (0, 1))),
            },
            options={"maxiter": _ITERATIONS, "ftol": 1e-7},
        )
    return best, float(np.exp(least)), bool(result.success)
