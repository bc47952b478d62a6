"""Tells an infeasible condition from a failure of the solver."""

import numpy as np

from .conditions import quadratic, theorem_one
from .solver import minimise
from .systems import Matrices


def is_infeasible(A: Matrices, alpha: float | None) -> bool:
    """Whether Theorem 1 at `alpha`, or one Lyapunov matrix if `alpha` is None, cannot even show stability.

    An infeasible variance problem only makes the solver stall, since `P = 0` nearly satisfies it. This
    problem fixes the size of `P` and maximises the margin, so it always has a solution.
    """
    import cvxpy as cp

    count, n, _ = A.shape
    no_noise = np.zeros((n, 1))
    if alpha is None:
        Ps = [cp.Variable((n, n), symmetric=True)]
        forms = [quadratic(Ps[0] @ Ai, no_noise, cp.bmat) for Ai in A]
    else:
        Ps, Y = [cp.Variable((n, n), symmetric=True) for _ in range(count)], cp.Variable((n, n))
        forms = [theorem_one(P, Y, Y @ Ai, no_noise, alpha, cp.bmat) for P, Ai in zip(Ps, A)]
    excess = cp.Variable()
    constraints = [form << excess * np.eye(form.shape[0]) for form in forms] + [P >> 0 for P in Ps]
    constraints.append(sum(cp.trace(P) for P in Ps) == n * len(Ps))
    return -1e-8 < minimise(excess, constraints) < np.inf
