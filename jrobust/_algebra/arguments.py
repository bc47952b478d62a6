"""Turn what a caller passes into matrices of one floating type, or say what is wrong with it."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool

from .._results import is_traced


def as_real(name: str, value: Any) -> Array:
    """`value` as an array, which keeps its own type."""
    if any(np.ma.is_masked(leaf) for leaf in jax.tree.leaves(value) if np.ma.isMA(leaf)):
        raise ValueError(f"{name} has masked entries, but none may be missing.")
    try:
        array = jnp.asarray(value)
    except (TypeError, ValueError) as error:
        raise ValueError(f"{name} must be a rectangular array of numbers.") from error
    if jnp.iscomplexobj(array):
        raise ValueError(f"{name} must be real, but it is complex.")
    return array


def as_matrices(**arguments: tuple[Any, str]) -> tuple[Array, ...]:
    """Check arguments given as `B=(value, "nm")`, where equal letters are equal sizes.

    `None` is a zero matrix, once earlier arguments have fixed its sizes.
    """
    sizes: dict[str, int] = {}
    given: dict[str, Array] = {}
    for name, (value, axes) in arguments.items():
        if value is None:
            if not set(axes) <= set(sizes):
                raise ValueError(f"{name} must be a matrix, not None.")
            continue
        matrix = given[name] = as_real(name, value)
        if matrix.ndim != 2 or matrix.size == 0:
            raise ValueError(
                f"{name} must be a matrix with at least one row and column, but its shape is {matrix.shape}. "
                "Write a scalar as [[value]], and use jax.vmap for a batch."
            )
        expected = tuple(sizes.setdefault(axis, size) for axis, size in zip(axes, matrix.shape))
        if matrix.shape != expected:
            raise ValueError(f"{name} must have shape {expected}, but its shape is {matrix.shape}.")
    dtype = jnp.promote_types(jnp.result_type(1.0, *given.values()), jnp.float32)
    return tuple(
        given[name].astype(dtype) if name in given else jnp.zeros([sizes[axis] for axis in axes], dtype)
        for name, (_, axes) in arguments.items()
    )


def require_symmetric(**matrices: Array) -> None:
    """Refuse a known matrix that is further from symmetric than rounding explains."""
    for name, matrix in matrices.items():
        if is_traced(matrix):
            continue
        M = np.asarray(matrix)
        eps = np.finfo(M.dtype).eps
        # The absolute term admits a matrix that cancelled to nothing but rounding error.
        if np.isfinite(M).all() and np.abs(M - M.T).max() > eps ** (1 / 3) * np.abs(M).max() + 1e3 * eps:
            raise ValueError(f"{name} must be symmetric. Pass ({name} + {name}.T) / 2 if that is meant.")


def all_finite(*matrices: Array) -> Bool[Array, ""]:
    """Whether no entry is NaN or infinite."""
    return jnp.isfinite(jnp.concatenate([matrix.ravel() for matrix in matrices])).all()
