"""Where a plant's parameters may lie."""

from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._results import is_traced
from .arguments import as_array

Range = tuple[Float[Array, "..."], Float[Array, "..."]]
"""`(lo, hi)`. Each is a scalar or has the parameter's shape."""
Ranges = dict[str, Range]


def as_ranges(ranges: Any, params: Any) -> tuple[Ranges | None, Any]:
    """The checked ranges, and `params` with each entry that has a range as an array of floats."""
    if ranges is not None and not isinstance(ranges, Mapping):
        raise TypeError(f"`ranges` must be a dict such as {{'mass': (0.7, 1.3)}}, but it is {ranges!r:.60}.")
    if not ranges:
        return None, params
    if not isinstance(params, dict):
        raise ValueError(
            f"`ranges` names {list(ranges)}, so `params` must be a dict that holds their nominal values, "
            f"but it is {params!r:.60}."
        )
    if unknown := [name for name in ranges if name not in params]:
        raise ValueError(f"`ranges` names {unknown}, but the plant's params are {list(params)}.")
    nominal = {name: as_array(params[name], f"params[{name!r}]") for name in ranges}
    # Sorted, as JAX would leave them after the first transformation.
    return {name: _as_range(ranges[name], name, nominal[name]) for name in sorted(ranges)}, params | nominal


def _as_range(pair: Any, name: str, nominal: Array) -> Range:
    label = f"ranges[{name!r}]"
    is_sequence = isinstance(pair, tuple | list) or getattr(pair, "ndim", 0) > 0
    if not is_sequence or len(pair) != 2 or any(end is None for end in pair):
        raise ValueError(f"`{label}` must be a pair `(lo, hi)` of finite ends, but it is {pair!r:.60}.")
    lo, hi = (as_array(end, label) for end in pair)
    if not {lo.shape, hi.shape} <= {(), nominal.shape}:
        raise ValueError(
            f"The ends of `{label}` must be scalars or have the parameter's shape {nominal.shape}, but they "
            f"have shapes {lo.shape} and {hi.shape}."
        )
    if not is_traced(lo, hi, nominal):
        _check_order(label, *np.broadcast_arrays(*map(np.asarray, (lo, nominal, hi))))
    return lo, hi


def _check_order(label: str, lo: np.ndarray, nominal: np.ndarray, hi: np.ndarray) -> None:
    for i in np.argwhere((nominal < lo) | (nominal > hi)).tolist():
        entry = tuple(i)
        found = f"`{label}` is ({lo[entry]:.9g}, {hi[entry]:.9g}){f' at entry {i}' if i else ''}"
        if lo[entry] > hi[entry]:
            raise ValueError(f"{found}, which is reversed. Write it as `(lo, hi)`.")
        raise ValueError(
            f"{found}, which excludes the nominal value {nominal[entry]:.9g}. A range holds values of the "
            "parameter, not deviations from it. Widen it, or change `params`."
        )


def radii(ranges: Ranges, params: dict[str, Any]) -> dict[str, Float[Array, "..."]]:
    """How far each parameter may be from its nominal value. The farther end counts."""
    return {name: jnp.maximum(hi - params[name], params[name] - lo) for name, (lo, hi) in ranges.items()}


def scaled_ranges(ranges: Ranges, params: dict[str, Any], factor: Float[Array, ""]) -> Ranges:
    """The ranges, `factor` times as wide about the nominal values."""
    return {
        name: jax.tree.map(lambda end, nominal=params[name]: nominal + factor * (end - nominal), pair)
        for name, pair in ranges.items()
    }
