"""The calls to CVXPY and Clarabel, and the limit on their size."""

import contextlib
import warnings
from collections.abc import Sequence

import numpy as np
import scipy.fft

from .conditions import Expression

# Each inequality must hold by a margin, in units where the covariance is near the identity. A wider one is
# tried only when the solver's answer fails the check in float64.
MARGINS = (1e-7, 2e-6, 4e-5, 1e-3)

MAX_BYTES = 4e9
_BYTES_PER_ENTRY = 80


def dense_entries(n_vertices: int, *sizes: int) -> int:
    """Clarabel keeps a dense matrix for each inequality, with a row for each of its distinct entries."""
    return n_vertices * sum((size * (size + 1) // 2) ** 2 for size in sizes)


def check_memory(n_vertices: int, *sizes: int) -> None:
    needed = _BYTES_PER_ENTRY * dense_entries(n_vertices, *sizes)
    if needed > MAX_BYTES:
        raise ValueError(
            f"{n_vertices} vertices with inequalities of size {max(sizes)} need about {needed / 1e9:.1f} GB "
            f"of memory. The limit is {MAX_BYTES / 1e9:.0f} GB, or {int(n_vertices * MAX_BYTES / needed)} "
            "vertices at this size. Use fewer vertices, or reduce the order of the model."
        )


def shared_variable(rows: int, columns: int, symmetric: bool = False) -> Expression:
    """A matrix variable that all vertices use, in a basis where each coordinate touches every entry.

    Clarabel eliminates sparse columns first. Plain entries would go early and merge the vertices into one
    dense block, whose cost is cubic in their number; dense columns go last and keep the cost linear.
    """
    import cvxpy as cp

    if rows < 4:
        return cp.Variable((rows, columns), symmetric=symmetric)
    units = np.eye(rows * columns).reshape(-1, rows, columns)
    if symmetric:
        units = np.maximum(units, units.mT)[np.tri(rows, dtype=bool).ravel()]
    basis = scipy.fft.dct(units.reshape(len(units), -1), type=4, axis=0, norm="ortho")
    return cp.reshape(cp.Variable(len(units)) @ basis, (rows, columns), order="C")


def minimise_variance(
    forms: Sequence[Expression], Ps: Sequence[Expression], Cs: Sequence[Expression], margin: float
) -> float:
    """Minimise `max tr(C P⁻¹ C')` with negative forms. Returns the solver's unchecked value, or infinity."""
    import cvxpy as cp

    bound = cp.Variable()
    constraints = []
    for form, P, C in zip(forms, Ps, Cs):
        W = cp.Variable((C.shape[0],) * 2, symmetric=True)
        output = cp.bmat([[P - margin * np.eye(P.shape[0]), C.T], [C, W]])
        constraints += [form << -margin * np.eye(form.shape[0]), output >> 0, cp.trace(W) <= bound]
    return minimise(bound, constraints)


def minimise(objective: Expression, constraints: list[Expression]) -> float:
    import cvxpy as cp

    problem = cp.Problem(cp.Minimize(objective), constraints)
    # The problems arrive dense. `accept_unknown` keeps the last iterate after a stall.
    settings = {
        "chordal_decomposition_enable": False,
        "max_threads": 1,
        "max_iter": 100,
        "accept_unknown": True,
    }
    # A stiff problem can break the factorisation at the default regularisation.
    for regularisation in (1e-8, 1e-6, 1e-4):
        with warnings.catch_warnings(), contextlib.suppress(cp.SolverError):
            # The caller checks the answer, so the solver's doubts add nothing.
            warnings.filterwarnings("ignore", "Solution may be inaccurate")
            problem.solve(
                cp.CLARABEL, warm_start=False, static_regularization_constant=regularisation, **settings
            )
            return np.inf if objective.value is None else float(objective.value)
    return np.inf
