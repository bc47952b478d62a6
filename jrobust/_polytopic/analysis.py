"""Theorem 1 for fixed systems: a proven bound on the variance over their convex hull."""

from collections.abc import Sequence

import numpy as np

from .conditions import Block, Expression, free_time_scale, proven_variance, theorem_one
from .solver import MARGINS, check_memory, minimise_variance, shared_variable
from .systems import Matrices, Matrix, StrictlyProper, typical_rate, variances, whitening


def in_natural_units(systems: StrictlyProper) -> tuple[StrictlyProper, float, float]:
    """A stable stack scaled to poles and variances near one, with the rate and variance divided out."""
    rate = typical_rate(systems.A)
    systems = systems.in_units(rate, 1.0)
    systems = systems.transformed(whitening(systems))
    variance = float(variances(systems).max()) or 1.0
    return systems.in_units(1.0, variance), rate, variance


def deviations(systems: StrictlyProper) -> tuple[Matrix, Matrices, float]:
    """Factor `[A_i, B_i] − centre` as `U V_i` with the fewest columns in `U`; also the norm left over."""
    dynamics = np.concatenate([systems.A, systems.B], axis=-1)
    offsets = dynamics - dynamics.mean(axis=0)
    basis, sizes, _ = np.linalg.svd(np.hstack(list(offsets)) / np.sqrt(len(offsets)), full_matrices=False)
    kept = sizes > 1e-12 * np.abs(dynamics).max()
    U, V = basis[:, kept] * sizes[kept], (basis[:, kept] / sizes[kept]).T @ offsets
    return U, V, float(np.linalg.norm(offsets - U @ V, axis=(1, 2)).max())


def form_size(systems: StrictlyProper, alpha: float | None) -> int:
    _, n, m = systems.B.shape
    return n + m + (deviations(systems)[0].shape[1] if alpha is None else n)


def prove_variance(systems: StrictlyProper, alpha: float | None) -> float:
    """The bound at the time scale `alpha`, or over all of them if it is None; infinity if unproven."""
    import cvxpy as cp

    systems, rate, variance = in_natural_units(systems)
    count, n, _ = systems.B.shape
    U, V, left_over = deviations(systems)
    check_memory(count, form_size(systems, alpha), n + systems.C.shape[1])
    dynamics = np.hstack([systems.A.mean(axis=0), systems.B.mean(axis=0), U])

    def forms(Ps: Sequence[Expression], Y: Expression, block: Block) -> list[Expression]:
        if alpha is None:
            return [free_time_scale(P, Y, dynamics, Vi) for P, Vi in zip(Ps, V)]
        return [theorem_one(P, Y, Y @ A, Y @ B, alpha * rate, block) for P, A, B in zip(Ps, *systems[:2])]

    Ps = [cp.Variable((n, n), symmetric=True) for _ in range(count)]
    Y = shared_variable(dynamics.shape[1], max(U.shape[1], 1)) if alpha is None else shared_variable(n, n)
    for margin in MARGINS:
        if not np.isfinite(minimise_variance(forms(Ps, Y, cp.bmat), Ps, list(systems.C), margin)):
            break
        values = [np.asarray(P.value) for P in Ps]
        slack = 2 * left_over * max(np.linalg.norm(P, 2) for P in values) if alpha is None else 0.0
        proven = proven_variance(forms(values, Y.value, np.block), values, systems.C, float(slack))
        if np.isfinite(proven):
            return proven * variance
    return np.inf
