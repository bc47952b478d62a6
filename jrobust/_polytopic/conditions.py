"""The matrix inequalities, written once for both CVXPY expressions and the NumPy arrays that check them.

Each matrix is a quadratic form that equals `2 x'P dx − w'w` wherever `dx = A x + B w`, and is affine in
`(P, A, B)`. If it is negative definite at the vertices, it is so at every plant between them, and there
`P⁻¹` bounds the state covariance.
"""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from .systems import Matrices, Matrix

Expression = Any
Block = Callable[[list[list[Expression]]], Expression]


def quadratic(PA: Expression, PB: Expression, block: Block) -> Expression:
    """The Lyapunov inequality, for one `P` that serves every vertex."""
    return block([[PA + PA.T, PB], [PB.T, -np.eye(PB.shape[1])]])


def theorem_one(
    P: Expression, Y: Expression, YA: Expression, YB: Expression, alpha: float, block: Block
) -> Expression:
    """Lee and Huang's (6) for `(αA, √α B)`, where `Y` stands for their `Y'` and `ν = 1`.

    A congruence turns (6) into the form `2 x'P dx − w'w + 2 (a x + b dx)' Y (A x + B w − dx)`, with
    `b / a = α`. The arguments here are `(√a x, w, √b dx)`, which keeps the blocks comparable for any α.
    """
    a, b = 1 / (1 + alpha), alpha / (1 + alpha)
    coupling = (P - a * Y + b * YA.T) / np.sqrt(a * b)
    return block(
        [
            [YA + YA.T, np.sqrt(a) * YB, coupling],
            [np.sqrt(a) * YB.T, -np.eye(YB.shape[1]), np.sqrt(b) * YB.T],
            [coupling.T, np.sqrt(b) * YB, -Y - Y.T],
        ]
    )


def free_time_scale(P: Expression, Y: Expression, dynamics: Matrix, deviation: Matrix) -> Expression:
    """Theorem 1 with any linear function in place of `Y'(a x + b dx)`, which covers every α at once.

    The arguments are `(x, w, d)`. The centre gives `dx = dynamics (x, w, d)`, and a vertex adds the
    constraint `d = deviation (x, w)`. Only the directions in which vertices differ need a row of `d`.
    """
    (n, size), k = dynamics.shape, len(deviation)
    form = np.eye(size, n) @ P @ dynamics
    if k:
        form = form + Y @ np.hstack([deviation, -np.eye(k)])
    return form + form.T - np.diag(np.repeat([0.0, 1.0, 0.0], [n, size - n - k, k]))


def proven_variance(forms: Sequence[Matrix], Ps: Sequence[Matrix], Cs: Matrices, slack: float = 0.0) -> float:
    """What a certificate proves, whatever the solver said of it: infinity unless it holds strictly."""
    if not all(_is_positive(M, 0.0) for M in Ps) or not all(_is_positive(-M, slack) for M in forms):
        return np.inf
    # tr(C P⁻¹ C') is jointly convex, so it peaks at a vertex.
    return max(float(np.trace(C @ np.linalg.solve(P, C.T))) for P, C in zip(Ps, Cs))


def _is_positive(M: Matrix, slack: float) -> bool:
    if not np.isfinite(M).all():
        return False
    eigenvalues = np.linalg.eigvalsh((M + M.T) / 2)
    return bool(eigenvalues[0] > slack + 8 * len(M) * np.finfo(np.float64).eps * np.abs(eigenvalues).max())
