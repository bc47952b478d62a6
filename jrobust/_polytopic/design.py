"""Robust H2 filter design, from the vertices to a filter with both bounds."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal, get_args

import jax.numpy as jnp
import numpy as np

from .._linear.state_space_filter import StateSpaceFilter
from .._model.linear_plant import LinearPlant
from .errors import InfeasibleConditionError, SolverFailureError
from .feasibility import is_infeasible
from .lower_bound import LowerBound, least_favourable_kalman, lower_bound
from .plants import Plants, stack_vertices, state_alignment
from .refinement import refine
from .solver import check_memory
from .subdivision import Proof, check_against_lyapunov, check_effort, prove_by_subdivision
from .synthesis import Candidate, Synthesis, error_scaling
from .systems import Matrix, StrictlyProper, variances
from .time_scale import search_time_scale
from .units import natural_units
from .worst_case import require_stable, variance_peaks

Method = Literal["quadratic", "lee-huang", "scaled", "refined"]


@dataclass(frozen=True)
class RobustH2Design:
    """A filter, and what is known about its stationary error variance `E|z − ẑ|²` over the polytope.

    Attributes:
        filter: The filter `dx̂ = A x̂ + B y`, `ẑ = C x̂`, of the plant's order.
        upper_bound: Proven: the filter's variance is no higher on any plant of the polytope.
        lower_bound: Proven: no linear time-invariant filter, of any order, has a lower worst case.
        worst_plant: The plant with the highest variance that a search found.
        worst_variance: The filter's variance on `worst_plant`.
        method: The method that was asked for.
    """

    filter: StateSpaceFilter
    upper_bound: float
    lower_bound: float
    worst_plant: LinearPlant
    worst_variance: float
    method: str

    @property
    def gap(self) -> float:
        """The most by which the filter's worst case can exceed the best possible, as a fraction of the latter."""
        return self.upper_bound / self.lower_bound - 1 if self.lower_bound > 0 else np.inf

    def __str__(self) -> str:
        if self.gap < 1:
            verdict = f"within {np.ceil(1e4 * self.gap) / 100:.2f}% of the best possible"
        elif np.isfinite(self.gap):
            verdict = f"within a factor of {np.ceil(100 * (1 + self.gap)) / 100:.2f} of the best possible"
        else:
            verdict = "the best possible variance may be zero"
        return (
            f"Robust H2 filter ({self.method}): {verdict}\n"
            f"  proven worst-case error variance  {self.upper_bound:.6g}\n"
            f"  on the worst plant found          {self.worst_variance:.6g}\n"
            f"  no linear filter can beat         {self.lower_bound:.6g}"
        )


def robust_h2_filter(
    vertices: Sequence[LinearPlant],
    *,
    method: Method = "refined",
    tolerance: float = 1e-3,
    max_cells: int | None = None,
) -> RobustH2Design:
    """Design the filter with the least worst-case error variance over a polytope of plants.

    The true plant is any fixed convex combination of the vertices. The work is done in float64, whatever
    JAX's settings, and outside `jit`.

    Args:
        vertices: Stable plants of one shape, such as those of `interval_vertices`. Any matrix may vary.
        method: `"quadratic"` uses one Lyapunov matrix for the whole polytope. `"lee-huang"` uses the
            parameter-dependent condition of Lee and Huang, and `"scaled"` also searches its time scale.
            `"refined"` goes on to lower the true worst case by gradient descent, and proves the result on
            a subdivided polytope.
        tolerance: For `"refined"`: subdivision stops when the proven bound is within this fraction of the
            worst variance found.
        max_cells: For `"refined"`: the most cells to cut the polytope into. The default falls with the size
            of the problem.

    Returns:
        The design. Print it to see how close it is to the best possible.

    Raises:
        UnstablePolytopeError: If a vertex or a plant between the vertices is unstable.
        InfeasibleConditionError: If the method's condition cannot hold for this polytope.
        SolverFailureError: If no answer of the solver passes the checks.
        ValueError: If the vertices do not match, or are too many for the memory limit.
    """
    if method not in get_args(Method):
        raise ValueError(f"method is {method!r}. Choose one of {', '.join(map(repr, get_args(Method)))}.")
    check_effort(tolerance, max_cells)
    given = stack_vertices(vertices)
    (count, n, m), q = given.B.shape, given.L.shape[1]
    check_memory(count, (2 if method == "quadratic" else 4) * n + m, 2 * n + q)
    require_stable(given.A)

    units = natural_units(given)
    plants = units.scale_plants(given)
    lower = lower_bound(plants)
    unfiltered = variances(StrictlyProper(plants.A, plants.B, plants.L)).max()
    # The lower bound is the natural unit of variance, unless z can be recovered exactly.
    size = lower.variance if lower.variance > 1e-10 * unfiltered else 1e-5 * unfiltered
    units = units._replace(variance=size if size > 0 else 1.0)
    plants = units.scale_plants(given)
    synthesis = Synthesis(plants, units, error_scaling(plants, lower))

    alpha = None if method == "quadratic" else units.rate
    start = synthesis.solve(alpha) if method in ("quadratic", "lee-huang") else search_time_scale(synthesis)
    outcomes = [_with_worst_plant(synthesis, start)] if np.isfinite(start.proven) else []
    if method == "refined" and start.proven > 1 + min(tolerance, 1e-4):
        outcomes.append(_refined(synthesis, start, lower, given.entries(), tolerance, max_cells))
    filter, proof = min(outcomes, key=lambda outcome: outcome[1].bound, default=(None, None))
    if filter is None or proof is None or np.isinf(proof.bound):
        raise _failure(plants, method, alpha)
    check_against_lyapunov(proof.bound * units.variance, lower.variance)
    return RobustH2Design(
        filter=StateSpaceFilter(given.centre().linear_plant(vertices[0]), *map(jnp.asarray, filter)),
        upper_bound=float(proof.bound * units.variance),
        lower_bound=float(lower.variance),
        worst_plant=given.at(proof.worst_weights).linear_plant(vertices[0]),
        worst_variance=float(proof.worst_variance * units.variance),
        method=method,
    )


def _with_worst_plant(synthesis: Synthesis, candidate: Candidate) -> tuple[StrictlyProper, Proof]:
    assert candidate.filter is not None
    filter = synthesis.units.scale_filter(candidate.filter)
    peaks, heights = variance_peaks(synthesis.plants.error_systems(filter))
    check_against_lyapunov(candidate.proven, heights[0])
    return candidate.filter, Proof(candidate.proven, heights[0], peaks[0], 1)


def _refined(
    synthesis: Synthesis,
    start: Candidate,
    lower: LowerBound,
    entries: Matrix,
    tolerance: float,
    max_cells: int | None,
) -> tuple[StrictlyProper, Proof]:
    plants, units, _ = synthesis
    best, least = None, np.inf
    if start.filter is not None:
        best, least = refine(plants, units.scale_filter(start.filter), lower.points)
    if least > 1.01:
        # The problem is not convex, and the matrix inequalities may have given no start at all.
        other, worst = refine(plants, least_favourable_kalman(plants, lower), lower.points)
        best = other if worst < least else best
    assert best is not None
    filter = units.deliver(best.transformed(state_alignment(plants, best)))
    systems = plants.error_systems(units.scale_filter(filter))
    return filter, prove_by_subdivision(
        systems, entries, alpha=None, tolerance=tolerance, max_cells=max_cells
    )


def _failure(plants: Plants, method: Method, alpha: float | None) -> Exception:
    if method == "refined":
        return InfeasibleConditionError(
            "No unstable plant was found, but the subdivision ended without a proof of stability, so the "
            "polytope is unstable or nearly so. Raise max_cells, or shrink the polytope."
        )
    if is_infeasible(plants.A, alpha):
        reason = {
            "quadratic": 'No single Lyapunov matrix serves every vertex. Use method="scaled" or "refined"',
            "lee-huang": 'It fails in this unit of time. Use method="scaled" or "refined"',
            "scaled": 'It fails at every time scale tried. Use method="refined"',
        }[method]
        return InfeasibleConditionError(
            f"The {method} condition is infeasible, though no unstable plant was found. {reason}, or shrink "
            "the polytope."
        )
    return SolverFailureError(
        f"The solver gave no certificate for the {method} condition that passes the check in float64. Use "
        'method="refined", which depends least on the solver and not on the unit of time, or remove modes '
        "that are many decades faster or slower than the rest. Without jax_enable_x64, rounding the filter "
        "to float32 can also be the cause."
    )
