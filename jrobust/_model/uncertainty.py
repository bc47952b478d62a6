"""Norm-bounded model uncertainty."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from .arguments import as_array, as_shaped, float_type

Matrix = Float[Array, "rows columns"] | Callable[[Array], Any]
"""A matrix, or a function of `t` that returns one."""


def as_matrix(value: Any, name: str) -> Any:
    return value if value is None or callable(value) else as_shaped(value, name, (None, None))


def evaluate(function: Callable[..., Any], *arguments: Any) -> Float[Array, "..."]:
    """Call a user's function, which may return a list or integers."""
    return jnp.asarray(function(*arguments), float_type())


def matrix_at(matrix: Matrix, t: Float[Array, ""]) -> Float[Array, "rows columns"]:
    return evaluate(matrix, t) if callable(matrix) else matrix


class NormBounded(eqx.Module):
    """The unknown terms `E1 Δ1(t) N` in dx/dt and `E2 Δ2(t) N` in y, where ‖[Δ1; Δ2]‖ ≤ 1.

    Args:
        N: A matrix that multiplies the state, or a function of `(t, x, u, params)` that returns a vector.
        E1: How the uncertainty enters dx/dt: a matrix or a function of `t`.
        E2: How it enters the measurement, likewise.
    """

    N: Any
    E1: Matrix | None
    E2: Matrix | None

    def __init__(self, N: Any, E1: Any = None, E2: Any = None) -> None:
        if E1 is None and E2 is None:
            raise ValueError("`NormBounded` needs `E1`, `E2` or both, to say where the uncertainty enters.")
        self.N, self.E1, self.E2 = as_matrix(N, "N"), as_matrix(E1, "E1"), as_matrix(E2, "E2")

    def scaled(self, factor: Any) -> "NormBounded":
        """The same uncertainty, `factor` times as large."""
        factor = as_array(factor, "factor")
        scale = lambda E: E if E is None else _Scaled(E, factor) if callable(E) else factor * E
        return NormBounded(self.N, scale(self.E1), scale(self.E2))


class _Scaled(eqx.Module):
    matrix: Matrix
    factor: Float[Array, ""]

    def __call__(self, t: Float[Array, ""]) -> Float[Array, "rows columns"]:
        return self.factor * matrix_at(self.matrix, t)
