"""The filter that minimises the bound of a matrix inequality.

With the state `(x, e)`, where `e = x − x̂` in suitable units, restricting the multiplier to
`Y = [Y1, 0; Y3, Y2]` makes the conditions linear in `Y2 Af`, `Y2 Bf` and `Cf`.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .analysis import prove_variance
from .conditions import Block, Expression, proven_variance, quadratic, theorem_one
from .feasibility import is_infeasible
from .lower_bound import LowerBound, kalman_filter, mixture
from .plants import Plants, state_alignment
from .solver import MARGINS, minimise_variance, shared_variable
from .systems import Matrix, StrictlyProper, abscissa, covariance, inverse_root
from .units import Units


class Candidate(NamedTuple):
    """A filter in the user's units, and in natural units the bounds that were claimed and then proven."""

    filter: StrictlyProper | None = None
    claimed: float = np.inf
    proven: float = np.inf


class Synthesis(NamedTuple):
    """Plants in the natural `units`, and the matrix `E` that makes the error `E (x − x̂)` of order one."""

    plants: Plants
    units: Units
    E: Matrix

    def attempt(self, alpha: float | None, margin: float = MARGINS[0]) -> Candidate:
        """Solve Theorem 1 at the time scale `alpha`, or the quadratic condition if that is None."""
        import cvxpy as cp

        plants, E = self.plants, self.E
        (count, q, n), p = plants.L.shape, plants.C.shape[1]
        common = alpha is None
        Y1, Y2 = (shared_variable(n, n, common) for _ in range(2))
        Y3 = np.zeros((n, n)) if common else shared_variable(n, n)
        Y = cp.bmat([[Y1, np.zeros((n, n))], [Y3, Y2]])
        Ps = [Y if common else cp.Variable((2 * n, 2 * n), symmetric=True) for _ in range(count)]
        # The filter's state is E x̂.
        Y2Af, Y2Bf, Cf = shared_variable(n, n), shared_variable(n, p), cp.Variable((q, n))
        YAs, YBs, Cs = [], [], []
        for A, B, C, D, L in zip(*plants):
            leak = Y3 @ A + Y2 @ (E @ A) - Y2Bf @ C - Y2Af @ E
            YAs.append(cp.bmat([[Y1 @ A, np.zeros((n, n))], [leak, Y2Af]]))
            YBs.append(cp.vstack([Y1 @ B, Y3 @ B + Y2 @ (E @ B) - Y2Bf @ D]))
            Cs.append(cp.hstack([L - Cf @ E, Cf]))
        claimed = minimise_variance(_forms(Ps, Y, YAs, YBs, alpha, cp.bmat), Ps, Cs, margin)
        if not np.isfinite(claimed):
            return Candidate()
        Af, Bf = (np.linalg.lstsq(_value(Y2), _value(M))[0] for M in (Y2Af, Y2Bf))
        if abscissa(Af) >= 0:
            return Candidate()
        found = StrictlyProper(Af, Bf, _value(Cf))
        T = state_alignment(plants, found)
        filter = self.units.deliver(found.transformed(T))

        # The check starts again from the delivered filter, so it also covers every step above.
        to_error = np.block([[np.eye(n), np.zeros((n, n))], [E, -np.linalg.inv(T)]])
        A, B, C = plants.error_systems(self.units.scale_filter(filter)).transformed(to_error)
        Ps, Y = list(map(_value, Ps)), _value(Y)
        proven = proven_variance(_forms(Ps, Y, list(Y @ A), list(Y @ B), alpha, np.block), Ps, C)
        return Candidate(filter, claimed, proven)

    def solve(self, alpha: float | None, first: Candidate | None = None) -> Candidate:
        """Widen the margin until a filter's bound is proven. `first` is the outcome at the narrowest one."""
        best = Candidate()
        for margin in MARGINS:
            candidate = first if first and margin == MARGINS[0] else self.attempt(alpha, margin)
            if np.isinf(candidate.proven) and margin == MARGINS[0] and is_infeasible(self.plants.A, alpha):
                break
            if np.isinf(candidate.proven) and candidate.filter is not None:
                # The filter may be sound though its certificate is not, so look for another certificate.
                systems = self.plants.error_systems(self.units.scale_filter(candidate.filter))
                if abscissa(systems.A).max() < 0:
                    candidate = candidate._replace(
                        proven=max(candidate.claimed, prove_variance(systems, None))
                    )
            best = min(best, candidate, key=lambda c: c.proven)
            if best.proven < 1.0005 * candidate.claimed:
                break
        return best


def error_scaling(plants: Plants, lower: LowerBound) -> Matrix:
    """Whitens the state error that the lower bound's filter makes, as a guess at that of the design."""
    states = plants._replace(L=np.broadcast_to(np.eye(plants.A.shape[-1]), plants.A.shape))
    filter, _ = kalman_filter(mixture(states.at(lower.points), lower.shares))
    errors = np.mean([s.C @ covariance(s) @ s.C.T for s in states.error_systems(filter).each()], axis=0)
    # An error that costs a small part of the unit variance needs no magnifying.
    harmless = 1 / max(np.sum(plants.L**2), 1.0)
    return inverse_root(errors + 1e-4 * max(np.trace(errors), harmless) * np.eye(len(errors)))


def _forms(
    Ps: Sequence[Expression],
    Y: Expression,
    YAs: Sequence[Expression],
    YBs: Sequence[Expression],
    alpha: float | None,
    block: Block,
) -> list[Expression]:
    if alpha is None:
        return [quadratic(YA, YB, block) for YA, YB in zip(YAs, YBs)]
    return [theorem_one(P, Y, YA, YB, alpha, block) for P, YA, YB in zip(Ps, YAs, YBs)]


def _value(expression: Expression) -> Matrix:
    return np.asarray(expression.value)
