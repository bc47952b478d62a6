"""Turn what users pass into arrays, and refuse by name what is wrong.

The checks use NumPy, so they compile nothing. Traced values get only their shapes checked.
"""

from collections.abc import Sequence
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .._results import is_traced
from .missing import missing_as_nan

T = TypeVar("T")
Weight = Float[Array, "..."]
"""A scalar (times the identity), a vector (the diagonal) or a matrix."""


def float_type() -> np.dtype:
    """The working precision: float64 if JAX has it enabled, or else float32."""
    return np.dtype(jax.dtypes.canonicalize_dtype(float))


def _concrete(array: np.ndarray) -> Array:
    """A JAX array whose values stay known under jit, so that they can still be checked."""
    with jax.ensure_compile_time_eval():
        return jax.device_put(array.astype(float_type()))


def as_array(value: Any, name: str, *, finite: bool = True) -> Float[Array, "..."]:
    """`value` as a real array of the working precision."""
    if is_traced(value):
        return jnp.asarray(missing_as_nan(value), float_type())
    try:
        array = np.asarray(missing_as_nan(value))
    except (ValueError, TypeError) as error:
        raise ValueError(f"`{name}` must be a rectangular array of real numbers: {error}") from None
    if array.dtype.kind not in "biuf":
        raise TypeError(f"`{name}` must hold real numbers, but it is {value!r:.80}.")
    if finite and not np.isfinite(array).all():
        raise ValueError(f"`{name}` must be finite, but it holds NaN or infinity, or a value is missing.")
    if finite and array.dtype.kind == "f" and np.abs(array).max(initial=0) > np.finfo(float_type()).max:
        raise ValueError(
            f"`{name}` holds {np.abs(array).max():.3g}, which overflows in {float_type()}. Rescale it, or enable "
            "float64 with `jax.config.update('jax_enable_x64', True)`."
        )
    return _concrete(array)


def as_shaped(value: Any, name: str, shape: Sequence[int | None], *, finite: bool = True) -> Array:
    """`value` as an array of `shape`, in which `None` stands for any length."""
    array = as_array(value, name, finite=finite)
    check_shape(array.shape, name, shape)
    return array


def check_shape(actual: tuple[int, ...], name: str, shape: Sequence[int | None]) -> None:
    def fits(candidate: tuple[int, ...]) -> bool:
        return len(candidate) == len(shape) and all(n in (None, m) for n, m in zip(shape, candidate))

    if not fits(actual):
        wanted = str(tuple("any" if n is None else n for n in shape)).replace("'", "")
        hint = " Transpose it." if fits(actual[::-1]) else ""
        if len(shape) == 1 and len(actual) == 2 and 1 in actual:
            hint = " Use a flat vector, not a row or a column."
        raise ValueError(f"`{name}` must have shape {wanted}, but it has shape {actual}.{hint}")


def as_positive(value: Any, name: str, *, allow_infinite: bool = False) -> Float[Array, ""]:
    scalar = as_shaped(value, name, (), finite=not allow_infinite)
    if not is_traced(scalar) and not np.asarray(scalar) > 0:
        raise ValueError(f"`{name}` must be positive, but it is {value}.")
    return scalar


def as_clip(value: Any, n_outputs: int) -> Float[Array, "..."]:
    """A bound on the innovation, kept in the form it was given so that a scalar is tuned as a scalar."""
    if isinstance(value, bool | np.bool_):
        raise TypeError(
            f"`clip` is a bound in the units of y, not a switch, but it is {value}. None means no clip."
        )
    clip = as_array(value, "clip", finite=False)
    if clip.shape not in ((), (n_outputs,)):
        raise ValueError(
            f"`clip` must be a scalar or a vector of length {n_outputs}, with one number for each output, "
            f"but it has shape {clip.shape}."
        )
    if not is_traced(clip) and not (np.asarray(clip) > 0).all():
        raise ValueError(f"`clip` must be positive, but it is {value}. Infinity leaves an output unclipped.")
    return clip


def as_count(value: Any, name: str, least: int = 1) -> int:
    if isinstance(value, bool) or not isinstance(value, int | np.integer) or value < least:
        raise ValueError(f"`{name}` must be a whole number of at least {least}, but it is {value!r}.")
    return int(value)


def as_duration(value: Any, name: str) -> float:
    """A positive time that fixes array shapes, and so must be known before compiling."""
    if is_traced(value):
        raise TypeError(f"`{name}` fixes the time grid, so it cannot be traced. Pass a Python number.")
    as_positive(value, name)
    return float(value)


def as_weight(value: Any, name: str, size: int | None, *, definite: bool = False) -> Weight:
    """A checked weight, kept in the form it was given so that a scalar is tuned as a scalar."""
    weight = as_array(value, name)
    size = weight.shape[0] if size is None and weight.ndim else size
    if weight.shape not in ((), (size,), (size, size)):
        raise ValueError(
            f"`{name}` must be a scalar, a vector of length {size} or a {size} by {size} matrix, "
            f"but it has shape {weight.shape}."
        )
    if is_traced(weight) or weight.size == 0:
        return weight
    matrix = np.asarray(weight, np.float64)
    if (largest := np.abs(matrix).max()) > np.finfo(float_type()).max / 2:
        raise ValueError(
            f"`{name}` holds {largest:.3g}, which overflows as soon as it is used. Make it smaller."
        )
    if weight.ndim < 2:
        matrix = np.diag(np.atleast_1d(matrix))
    # Scaling to a unit diagonal keeps the states' units out of the verdict.
    scale = np.sqrt(np.where(np.diag(matrix) > 0, np.diag(matrix), np.abs(matrix).max() or 1.0))
    scaled = matrix / np.outer(scale, scale)
    given_as_float32 = getattr(value, "dtype", None) == np.float32
    eps = float(np.finfo(np.float32 if given_as_float32 else float_type()).eps)
    if np.abs(scaled - scaled.T).max() > max(1e-7, 100 * eps):
        raise ValueError(f"`{name}` must be symmetric, but it differs from its transpose.")
    least, rounding = np.linalg.eigvalsh(scaled + scaled.T).min() / 2, len(scale) * eps
    if np.diag(matrix).min() < 0 or (least <= rounding if definite else least < -max(1e-9, 100 * rounding)):
        remedy = " Give every measurement some noise of its own." if definite and name == "R" else ""
        raise ValueError(
            f"`{name}` must be positive {'definite' if definite else 'semidefinite'}, but its least "
            f"eigenvalue is {np.linalg.eigvalsh(matrix).min():.3g}.{remedy}"
        )
    return _concrete((matrix + matrix.T) / 2) if weight.ndim == 2 else weight


def largest_variance() -> float:
    """Of a measurement: still far above any variance of the state, and with room left to multiply it."""
    return float(np.finfo(float_type()).max) ** 0.75


def as_noise_weight(value: Any, n_outputs: int) -> Weight:
    """A filter's `R`. Robotics software writes the largest float for "unknown", and that channel gets no weight."""
    ceiling = largest_variance()
    if is_traced(value):
        R = as_weight(value, "R", n_outputs, definite=True)
        return jnp.minimum(R, ceiling)
    with np.errstate(over="ignore"):
        as_array(value, "R", finite=False)
    given = np.asarray(missing_as_nan(value))
    if np.isposinf(given).any():
        raise ValueError(
            "`R` must be finite, but it holds infinity. To ignore a channel, mark its measurements as missing "
            "with NaN."
        )
    is_huge = given.astype(np.float64) > ceiling
    return as_weight(
        np.where(is_huge, ceiling, given) if is_huge.any() else value, "R", n_outputs, definite=True
    )


def weight_matrix(weight: Weight, size: int) -> Float[Array, "size size"]:
    if weight.ndim == 2:
        return (weight + weight.T) / 2
    return jnp.where(np.eye(size, dtype=bool), jnp.broadcast_to(weight, (size, size)), 0)


def is_weight(weight: Weight, *, definite: bool = False) -> Bool[Array, ""]:
    """The run-time counterpart of `as_weight`, for traced values."""
    weight = jax.lax.stop_gradient(weight)
    if weight.ndim < 2:
        return jnp.all(jnp.isfinite(weight) & (weight > 0 if definite else weight >= 0))
    if not definite:
        info = jnp.finfo(weight.dtype)
        slack = max(1e-9, 100 * len(weight) * float(info.eps)) * jnp.abs(weight).max() + info.tiny**0.5
        weight = weight + slack * jnp.eye(len(weight))
    return jnp.isfinite(jnp.linalg.cholesky(weight)).all()


def with_array_leaves(tree: T) -> T:
    """Make every float an array of the working precision, so that a new value does not recompile."""
    dtype = float_type()

    def convert(leaf: Any) -> Any:
        if np.ma.isMA(leaf) and np.ma.is_masked(leaf):
            raise ValueError("A parameter is masked, but only measurements may be missing. Give it a value.")
        if isinstance(leaf, float) or (eqx.is_inexact_array(leaf) and not jnp.iscomplexobj(leaf)):
            if isinstance(leaf, jax.Array):
                return leaf if leaf.dtype == dtype and not leaf.weak_type else jnp.asarray(leaf, dtype)
            return _concrete(np.asarray(leaf))
        return leaf

    return jax.tree.map(convert, tree)
