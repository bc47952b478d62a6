"""Norm-bounded model uncertainty."""

from typing import Any

import equinox as eqx
from jaxtyping import Array, Float

from .arguments import as_array
from .matrices import AbstractDerivedMatrix, Matrix, as_matrix, evaluate, matrix_at, matrix_call
from .snapshot import Call


class NormBounded(eqx.Module):
    """The unknown terms `E1 Δ1(t) N` in dx/dt and `E2 Δ2(t) N` in y, where ‖[Δ1; Δ2]‖ ≤ 1.

    Args:
        N: A matrix that multiplies the state, or a function of `(t, x, u, params)` that returns a vector.
        E1: How the uncertainty enters dx/dt: a matrix, a function of `t`, or a function of
            `(t, x, u, params)`. A filter evaluates it at its estimate.
        E2: How it enters the measurement, likewise.
    """

    N: Any
    E1: Matrix | None
    E2: Matrix | None

    def __init__(self, N: Any, E1: Any = None, E2: Any = None) -> None:
        if E1 is None and E2 is None:
            raise ValueError("`NormBounded` needs `E1`, `E2` or both, to say where the uncertainty enters.")
        self.N = N if callable(N) else as_matrix(N, "N")
        self.E1, self.E2 = as_matrix(E1, "E1"), as_matrix(E2, "E2")

    def scaled(self, factor: Any) -> "NormBounded":
        """The same uncertainty, `factor` times as large."""
        factor = as_array(factor, "factor")
        scale = lambda E: E if E is None else _Scaled(E, factor) if callable(E) else factor * E
        return NormBounded(self.N, scale(self.E1), scale(self.E2))


def uncertainty_calls(uncertainty: Any, *point: Any) -> list[Call]:
    """How a plant calls the functions in it, at `(t, x, u, params)`."""
    if not isinstance(uncertainty, NormBounded):
        return []
    return [
        (evaluate, uncertainty.N, point),
        *(matrix_call(E, *point) for E in (uncertainty.E1, uncertainty.E2)),
    ]


class _Scaled(AbstractDerivedMatrix):
    matrix: Matrix
    factor: Float[Array, ""]

    def __call__(self, t: Float[Array, ""], *x_u_params: Any) -> Float[Array, "rows columns"]:
        return self.factor * matrix_at(self.matrix, t, *x_u_params)
