"""Theorem 1 of Lee and Huang on its own, as a test of robust stability and H2 performance."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._model.linear_plant import LinearPlant
from .analysis import in_natural_units
from .errors import InfeasibleConditionError, SolverFailureError
from .feasibility import is_infeasible
from .plants import Plants, stack_vertices
from .subdivision import check_effort, prove_by_subdivision
from .systems import StrictlyProper, abscissa
from .worst_case import require_stable


@dataclass(frozen=True)
class H2Certificate:
    """A proof that every plant of a polytope is stable, with a bound on the stationary variance.

    Attributes:
        upper_bound: Proven: the variance, which is the squared H2 norm, is no higher on any plant.
        worst_plant: The plant with the highest variance that a search found.
        worst_variance: The variance on `worst_plant`. The true worst case lies between the two numbers.
        n_cells: The number of cells that the polytope was cut into.
    """

    upper_bound: float
    worst_plant: LinearPlant
    worst_variance: float
    n_cells: int

    def __str__(self) -> str:
        return (
            f"Robustly stable, with a worst-case variance between {self.worst_variance:.6g} (found) and "
            f"{self.upper_bound:.6g} (proven on {self.n_cells} cell{'s' * (self.n_cells > 1)})"
        )


def certify_h2(
    vertices: Sequence[LinearPlant],
    filter: Any = None,
    *,
    alpha: float | None = None,
    tolerance: float = 1e-3,
    max_cells: int | None = None,
) -> H2Certificate:
    """Prove that a polytope of plants is stable, and bound the variance of `z`, or of a filter's error.

    `alpha=1, max_cells=1` is Theorem 1 of Lee and Huang as printed. The defaults are less conservative.

    Args:
        vertices: Plants of one shape. The true plant is any fixed convex combination of them.
        filter: A stable filter `dx̂ = A x̂ + B y`, `ẑ = C x̂` of any order: anything with `.A`, `.B` and
            `.C`, such as a design's filter or a state-space system of python-control or SciPy. The bound
            is then on the variance of `z − ẑ`.
        alpha: Apply the theorem to `(αA, √α B)`. By default one larger problem covers every α.
        tolerance: Subdivision stops when the bound is within this fraction of the worst variance found.
        max_cells: The most cells to cut the polytope into. The default falls with the size of the problem.

    Returns:
        The certificate, checked in float64.

    Raises:
        UnstablePolytopeError: If a vertex or a plant between the vertices is unstable.
        InfeasibleConditionError: If stability could be neither proven nor refuted.
        SolverFailureError: If no answer of the solver passes the checks.
        ValueError: If the filter is unstable, the shapes do not match, or the problem is too large.
    """
    check_effort(tolerance, max_cells)
    if alpha is not None and not 0 < alpha < np.inf:
        raise ValueError(f"alpha is {alpha!r}. It must be a positive number, or None.")
    plants = stack_vertices(vertices)
    alone = StrictlyProper(plants.A, plants.B, plants.L)
    systems = alone if filter is None else plants.error_systems(_filter_matrices(filter, plants))
    require_stable(plants.A)
    proof = prove_by_subdivision(
        systems, plants.entries(), alpha=alpha, tolerance=tolerance, max_cells=max_cells
    )
    if np.isfinite(proof.bound):
        worst_plant = plants.at(proof.worst_weights).linear_plant(vertices[0])
        return H2Certificate(float(proof.bound), worst_plant, float(proof.worst_variance), proof.n_cells)

    scaled, rate, _ = in_natural_units(alone)
    if is_infeasible(scaled.A, 1.0 if alpha is None else alpha * rate):
        raise InfeasibleConditionError(
            f"No unstable plant was found, but the condition is infeasible with {proof.n_cells} cell(s). "
            "It is only sufficient: raise max_cells, leave alpha at None, or shrink the polytope."
        )
    raise SolverFailureError(
        "The solver gave no certificate that passes the check in float64. Raise max_cells, leave alpha at "
        "None, or remove modes that are many decades faster or slower than the rest."
    )


def _filter_matrices(filter: Any, plants: Plants) -> StrictlyProper:
    if not all(hasattr(filter, name) for name in StrictlyProper._fields):
        raise TypeError(
            f"filter is a {type(filter).__name__}, without .A, .B and .C. Pass a state-space filter; for a "
            "design, that is design.filter."
        )
    if isinstance(getattr(filter, "dt", None), bool | int | float) and filter.dt:
        raise ValueError("The filter is in discrete time. Pass a continuous-time one.")
    if np.any(np.asarray(getattr(filter, "D", 0))):
        raise ValueError("The filter's D passes white noise to ẑ, so the variance is infinite. Make D zero.")
    A, B, C = (np.asarray(getattr(filter, name), np.float64) for name in StrictlyProper._fields)
    k, p, q = len(np.atleast_1d(A)), plants.C.shape[1], plants.L.shape[1]
    if (A.shape, B.shape, C.shape) != ((k, k), (k, p), (q, k)):
        raise ValueError(
            f"The filter's A, B and C have shapes {A.shape}, {B.shape} and {C.shape}. These plants need "
            f"{(k, k)}, {(k, p)} and {(q, k)}."
        )
    if not all(np.isfinite(M).all() for M in (A, B, C)):
        raise ValueError("The filter holds NaN or infinity. Every entry must be finite.")
    if abscissa(A) >= 0:
        raise ValueError(
            f"The filter is unstable: it has a pole with real part {abscissa(A):.3g}. Pass a stable filter."
        )
    return StrictlyProper(A, B, C)
