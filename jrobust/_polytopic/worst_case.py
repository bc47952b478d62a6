"""Searches of a polytope for unstable plants and for the largest variance. They find; they do not prove."""

from collections.abc import Callable
from typing import NoReturn

import numpy as np
import scipy.linalg
import scipy.optimize
from jaxtyping import Float

from .errors import UnstablePolytopeError
from .systems import (
    Matrices,
    Matrix,
    StrictlyProper,
    Weights,
    abscissa,
    covariance,
    observability,
    variances,
)

Slope = Callable[[Weights], tuple[float, Weights]]


def sample_weights(n_vertices: int, count: int) -> Weights:
    """The vertices, the centre, and about `count` points on chords, near faces and inside."""
    corners = np.eye(n_vertices)
    if n_vertices == 1:
        return corners
    rng = np.random.default_rng(0)
    first = rng.integers(n_vertices, size=count // 2)
    second = (first + rng.integers(1, n_vertices, size=count // 2)) % n_vertices
    share = np.linspace(0, 0.5, count // 2 + 1)[1:, None]
    chords = share * corners[first] + (1 - share) * corners[second]
    inside = rng.dirichlet(np.full(n_vertices, 2 / n_vertices), size=count // 2)
    return np.vstack([corners, corners.mean(axis=0), chords, inside])


def maximise_on_simplex(slope: Slope, start: Weights, iterations: int = 30, ftol: float = 1e-9) -> Weights:
    """The best point visited on the way to a local maximum. `slope` gives a value and its gradient."""
    best_value, best = -np.inf, start

    def objective(weights: Weights) -> tuple[float, Weights]:
        nonlocal best_value, best
        weights = np.maximum(weights, 0) / np.maximum(weights, 0).sum()
        value, gradient = slope(weights)
        if value > best_value:
            best_value, best = value, weights
        return -value, gradient @ weights - gradient

    scipy.optimize.minimize(
        objective,
        start,
        jac=True,
        method="SLSQP",
        bounds=[(0, 1)] * len(start),
        constraints=scipy.optimize.LinearConstraint(np.ones(len(start)), 1, 1),
        options={"maxiter": iterations, "ftol": ftol},
    )
    return best


def raise_unstable(A: Matrices, weights: Weights) -> NoReturn:
    pole = abscissa(np.tensordot(weights, A, 1))
    mix = " + ".join(f"{share:.4g} × vertex {i}" for i, share in enumerate(weights) if share > 1e-9)
    raise UnstablePolytopeError(
        f"Every vertex is stable, but the polytope is unstable inside: {mix} has a pole with real part "
        f"{pole:.3g}, so no variance is finite there. Shrink the polytope until it excludes that plant.",
        weights,
    )


def require_stable(A: Matrices) -> None:
    """Raise `UnstablePolytopeError` at an unstable vertex, or if a search finds an unstable plant inside."""

    def is_unstable(A: Matrix) -> bool:
        poles = np.linalg.eigvals(A)
        # Rounding moves a pole on the axis to either side of it.
        return bool(poles.real.max() >= -1e-14 * np.abs(poles).max())

    for i, vertex in enumerate(A):
        if is_unstable(vertex):
            raise UnstablePolytopeError(
                f"Vertex {i} is unstable: it has a pole with real part {abscissa(vertex):.3g}, so its "
                "variance is infinite. Shrink the polytope, or give that mode some damping.",
                np.eye(len(A))[i],
            )
    samples = sample_weights(len(A), 1000)
    abscissae = abscissa(np.tensordot(samples, A, 1))
    scale = np.abs(abscissae).max()

    def slope(weights: Weights) -> tuple[float, Weights]:
        poles, left, right = scipy.linalg.eig(np.tensordot(weights, A, 1), left=True)  # pyright: ignore
        k = np.argmax(np.real(poles))
        u, v = left[:, k].conj(), right[:, k]
        # A repeated pole has no derivative.
        gradient = np.real(A @ v @ u / (u @ v)) if abs(u @ v) > 1e-12 else np.zeros(len(A))
        return poles[k].real / scale, gradient / scale

    for start in _best_apart(samples, abscissae, 4):
        weights = maximise_on_simplex(slope, start)
        if is_unstable(np.tensordot(weights, A, 1)):
            raise_unstable(A, weights)


def variance_peaks(
    systems: StrictlyProper, n_samples: int = 200, n_starts: int = 6
) -> tuple[Weights, Float[np.ndarray, " points"]]:
    """Local maxima of the variance over the polytope, highest first, and the variances there."""

    def checked(weights: Weights) -> StrictlyProper:
        system = systems.at(weights)
        if abscissa(system.A) >= 0:
            raise_unstable(systems.A, weights)
        return system

    samples = sample_weights(len(systems.A), n_samples)
    sampled = variances(systems.at(samples))
    checked(samples[sampled.argmax()])
    scale = sampled.max() if sampled.max() > 0 else 1.0

    def slope(weights: Weights) -> tuple[float, Weights]:
        _, B, C = system = checked(weights)
        X, Q = covariance(system), observability(system)
        gradient = 2 * sum(np.tensordot(M, G) for M, G in zip(systems, (Q @ X, Q @ B, C @ X)))
        return np.trace(C @ X @ C.T) / scale, np.asarray(gradient) / scale

    peaks = np.array([maximise_on_simplex(slope, s) for s in _best_apart(samples, sampled, n_starts)])
    heights = variances(systems.at(peaks))
    order = np.argsort(-heights)
    return peaks[order], heights[order]


def _best_apart(samples: Weights, values: Float[np.ndarray, " points"], count: int) -> Weights:
    """The highest samples, skipping near neighbours because they would climb the same hill."""
    chosen = []
    for sample in samples[np.argsort(-values)]:
        if len(chosen) < count and all(np.abs(sample - other).max() > 0.15 for other in chosen):
            chosen.append(sample)
    return np.array(chosen)
