"""Branch and bound: cut the cell with the highest proven bound until that bound meets the worst plant."""

from typing import NamedTuple

import numpy as np

from .analysis import form_size, in_natural_units, prove_variance
from .cells import bisect, essential
from .errors import SolverFailureError
from .solver import check_memory, dense_entries
from .systems import Matrix, StrictlyProper, Weights, variances
from .worst_case import raise_unstable, variance_peaks

# The default number of cells is counted in work, not in seconds, so that results are repeatable.
_WORK = 6e6
_WORK_PER_VERTEX = 8e3


class Proof(NamedTuple):
    """The worst-case variance lies between `worst_variance`, reached at `worst_weights`, and `bound`."""

    bound: float
    worst_variance: float
    worst_weights: Weights
    n_cells: int


def prove_by_subdivision(
    systems: StrictlyProper, entries: Matrix, *, alpha: float | None, tolerance: float, max_cells: int | None
) -> Proof:
    """Bound the variance of a stack of stable systems. `entries` are the plants' own, for the geometry."""
    scaled, rate, variance = in_natural_units(systems)
    alpha = None if alpha is None else alpha * rate
    whole = essential(np.eye(len(entries)), entries)
    sizes = form_size(scaled, alpha), sum(scaled.C.shape[1:])
    check_memory(len(whole), *sizes)
    explicit = max_cells is not None
    if max_cells is None:
        max_cells = int(_WORK / (2 * (dense_entries(len(whole), *sizes) + _WORK_PER_VERTEX * len(whole))))
    peaks, heights = variance_peaks(scaled)
    worst, worst_weights = float(heights[0]), peaks[0]

    def bound_on(cell: Weights, inherited: float) -> float:
        nonlocal worst, worst_weights
        probes = np.vstack([cell, cell.mean(axis=0)])
        probed = variances(scaled.at(probes))
        if probed.max() > worst:
            worst, worst_weights = float(probed.max()), probes[probed.argmax()]
        if np.isinf(worst):
            raise_unstable(systems.A, worst_weights)
        return min(inherited, prove_variance(scaled.at(cell), alpha))

    cells = [(bound_on(whole, np.inf), whole)]
    while True:
        bound, cell = cells.pop(max(range(len(cells)), key=lambda k: cells[k][0]))
        # Without any proof there is nothing to return, which justifies more work.
        limit = max_cells if np.isfinite(bound) or explicit else max(2 * max_cells, 8)
        if bound <= (1 + tolerance) * worst + 1e-12 or len(cells) + 1 >= limit or len(cell) == 1:
            break
        cells += [(bound_on(half, bound), half) for half in bisect(cell, entries, scaled)]
    check_against_lyapunov(bound * variance, worst * variance)
    return Proof(bound * variance, worst * variance, worst_weights, len(cells) + 1)


def check_against_lyapunov(bound: float, worst_variance: float) -> None:
    if not bound >= worst_variance:
        raise SolverFailureError(
            f"The certificate gives the bound {bound:.8g}, but a Lyapunov equation gives "
            f"{worst_variance:.8g}, so the problem is too ill-conditioned for float64. Remove modes that "
            "are many decades faster or slower than the rest."
        )


def check_effort(tolerance: float, max_cells: int | None) -> None:
    if not 0 < tolerance < np.inf:
        raise ValueError(f"tolerance is {tolerance!r}. It must be a positive fraction, such as 1e-3.")
    if max_cells is not None and not (isinstance(max_cells, int | np.integer) and max_cells >= 1):
        raise ValueError(f"max_cells is {max_cells!r}. It must be a positive integer, or None.")
