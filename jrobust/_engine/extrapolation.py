"""The step for stiff equations: the linearly implicit Euler method, extrapolated to fifth order.

See Hairer and Wanner, "Solving Ordinary Differential Equations II", section IV.9. Its order does not rest on the
Jacobian being exact, so derivatives need not pass through that.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float

from .._algebra.dense import inverse

T = TypeVar("T")
# Starting from two substeps, a mode that is far too fast to follow is damped twice and does not show as error.
_SUBSTEPS = np.array([2, 3, 4, 5, 6])
# By about this much the extrapolation magnifies rounding.
_ROUNDING_GAIN = 50


def _weights(used: np.ndarray) -> np.ndarray:
    """Those of the polynomial through the results with the `used` numbers of substeps, at a substep of zero."""
    weight = lambda j: np.prod([j / (j - other) for other in used if other != j]) if j in used else 0
    return np.array([weight(j) for j in _SUBSTEPS])


def linearly_implicit_step(
    rates: Callable[[Array, T], T], t0: Float[Array, ""], dt: Float[Array, ""], y0: T, sizes: T
) -> tuple[T, T]:
    """The state after the step, and its error. `sizes` are the entries' own units, in which the solves are done."""
    start, unflatten = ravel_pytree(y0)
    units = ravel_pytree(sizes)[0]
    slope = lambda t, y: ravel_pytree(rates(t, unflatten(y)))[0]

    def column(direction: Array) -> Array:
        return jax.jvp(slope, (t0, start), (direction[0], direction[1:] * units))[1] / units

    # An infinite entry, as at the foot of a square root, is left to the explicit part of the method.
    columns = lax.stop_gradient(lax.map(column, jnp.eye(1 + len(start), dtype=start.dtype)))
    columns = jnp.where(jnp.isfinite(columns), columns, 0)
    by_time, J = columns[0], columns[1:].T
    lengths = dt / _SUBSTEPS.astype(start.dtype)
    solves = lax.map(lambda h: inverse(jnp.eye(len(J), dtype=J.dtype) - h * J), lax.stop_gradient(lengths))

    def substep(carried: Any, row: Any) -> tuple[Any, None]:
        (change, total, error), (level, count, weight, error_weight) = carried, row
        h, change = lengths[level], jnp.where(count == 0, 0, change)
        change += units * (
            solves[level] @ (h * (slope(t0 + count * h, start + change) / units + h * by_time))
        )
        return (change, total + weight * change, error + error_weight * change), None

    levels, counts = np.array([(i, k) for i, j in enumerate(_SUBSTEPS) for k in range(j)], np.int32).T
    is_last, best = counts == _SUBSTEPS[levels] - 1, _weights(_SUBSTEPS)
    weights = (
        np.where(is_last, w[levels], 0).astype(start.dtype) for w in (best, best - _weights(_SUBSTEPS[1:]))
    )
    nothing = jnp.zeros_like(start)
    (_, total, error), _ = lax.scan(substep, (nothing, nothing, nothing), (levels, counts, *weights))

    # An entry that is only the rounding of larger terms has an error that no shorter step would lessen.
    terms = lengths[0] * (jnp.abs(solves[0]) @ (jnp.abs(J) @ jnp.abs(start / units)))
    rounding = _ROUNDING_GAIN * jnp.finfo(start.dtype).eps * units * terms
    return unflatten(start + total), unflatten(jnp.maximum(jnp.abs(error) - rounding, 0))
