"""Linear systems as float64 NumPy arrays, and their stationary variances."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import scipy.linalg
from jaxtyping import Float

Matrix = Float[np.ndarray, "rows columns"]
Matrices = Float[np.ndarray, "*vertices rows columns"]
Weights = Float[np.ndarray, "*points vertices"]


class StrictlyProper(NamedTuple):
    """`dx = A x + B w` with output `C x`, or a stack of such systems along a leading axis."""

    A: Matrices
    B: Matrices
    C: Matrices

    def at(self, weights: Weights) -> "StrictlyProper":
        """The convex combinations of a stack."""
        return StrictlyProper(*(np.tensordot(weights, M, 1) for M in self))

    def each(self) -> Iterator["StrictlyProper"]:
        return map(StrictlyProper, *self)

    def transformed(self, T: Matrix) -> "StrictlyProper":
        """The same system with the state `T x`."""
        inverse = np.linalg.inv(T)
        return StrictlyProper(T @ self.A @ inverse, T @ self.B, self.C @ inverse)

    def in_units(self, rate: float, variance: float) -> "StrictlyProper":
        """The same noise-driven system, in which the time `1 / rate` and the given `variance` are one."""
        return StrictlyProper(self.A / rate, self.B / np.sqrt(rate), self.C / np.sqrt(variance))


def abscissa(A: Matrices) -> Float[np.ndarray, "*vertices"]:
    """The largest real part of a pole."""
    return np.linalg.eigvals(A).real.max(axis=-1)


def typical_rate(A: Matrices) -> float:
    """Halfway between the slowest and the fastest pole, on a logarithmic scale."""
    rates = np.abs(np.linalg.eigvals(A))
    return float(np.sqrt(rates.min() * rates.max()))


def gramian(A: Matrix, W: Matrix) -> Matrix:
    """The solution of `A X + X A' + W = 0`."""
    X = scipy.linalg.solve_continuous_lyapunov(A, -W)
    return (X + X.T) / 2


def covariance(system: StrictlyProper) -> Matrix:
    return gramian(system.A, system.B @ system.B.T)


def observability(system: StrictlyProper) -> Matrix:
    return gramian(system.A.T, system.C.T @ system.C)


def variance(system: StrictlyProper) -> float:
    """The squared H2 norm, which is infinite for an unstable system."""
    if abscissa(system.A) >= 0:
        return np.inf
    return max(float(np.trace(system.C @ covariance(system) @ system.C.T)), 0.0)


def variances(systems: StrictlyProper) -> Float[np.ndarray, " vertices"]:
    return np.array([variance(system) for system in systems.each()])


def inverse_root(X: Matrix) -> Matrix:
    """A `T` with `T X T' = I`."""
    return np.linalg.inv(np.linalg.cholesky(X))


def whitening(systems: StrictlyProper) -> Matrix:
    """Coordinates `T x` in which the mean state covariance of a stable stack is close to the identity."""
    identity = np.eye(systems.A.shape[-1])
    _, (scales, _) = scipy.linalg.matrix_balance(np.abs(systems.A).max(axis=0), permute=False, separate=True)
    T = np.diag(1 / scales)
    # One pass cannot see variances that are more than sixteen digits apart.
    for _ in range(2):
        spread = np.mean([np.diag(covariance(s)) for s in systems.transformed(T).each()], axis=0)
        T = np.diag(np.maximum(spread, 1e-12 * spread.max() or 1.0) ** -0.5) @ T
    scaled = list(systems.transformed(T).each())
    X = np.mean([covariance(s) for s in scaled], axis=0)
    # Directions that the noise hardly reaches get some of their own, too little to matter to the output.
    floor = np.mean([gramian(s.A, identity) for s in scaled], axis=0)
    C = np.concatenate([s.C for s in scaled])
    output, leak = np.trace(C @ X @ C.T), np.trace(C @ floor @ C.T)
    relative = max(1e-4 * output * np.trace(floor) / leak, 1e-11) if leak > 0 else 1e-4
    return inverse_root(X + min(relative, 1e-4) * floor / np.trace(floor)) @ T
