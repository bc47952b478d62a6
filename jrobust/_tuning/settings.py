"""Which values a filter lets be tuned, and the filter with other values in their place."""

import copy
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._engine.filter import Estimator
from .._filters.base import AbstractNonlinearFilter
from .._filters.robust_terms import AbstractRobustFilter
from .._model.arguments import as_array
from .._model.matrices import evaluate
from .._results import is_traced
from .assumed_delta import DELTA, assuming_delta, can_assume_delta
from .leaves import expanded, field_of, leaves_of, members_of, paths_of

N_SCALE = "N_scale"
"""A factor on the `N` that a robust filter allows for. It is no leaf, since `N` may be a function."""
USUAL_SCALES = ("gamma", "epsilon", "mu")
_CLIP_IN_DEVIATIONS = 3.0
"""Where a filter has no `clip`, tuning one starts at this many times √R."""


def scale_fields(filter: Estimator) -> list[str]:
    """Those that it declares. One that declares none may still be searched over positive fields of the usual names."""
    if members := members_of(filter):
        return list(dict.fromkeys(name for member in members.values() for name in scale_fields(member)))
    fields: dict[str, Any] = {name: getattr(filter, name, None) for name in USUAL_SCALES}
    usual = [name for name, value in fields.items() if eqx.is_array_like(value) and np.ndim(value) == 0]
    return filter.scale_fields or [name for name in usual if is_traced(fields[name]) or fields[name] > 0]


def every_knob(filter: Estimator) -> list[str]:
    """The usual ones that this filter has. A weight of zero has no scale to tune from."""
    leaves = leaves_of(None, filter)
    has_scale = lambda path: eqx.is_inexact_array(leaves[path]) and np.any(leaves[path])
    paths = lambda name: [path for each in expanded(filter, name) for path in paths_of(filter, leaves, each)]
    weights = [name for name in ("Q", "R") if any(map(has_scale, paths(name)))]
    return scale_fields(filter) + weights + ["clip"] * (takes_clip(filter) and not members_of(filter))


def has_N(filter: Estimator) -> bool:
    """Whether the filter has terms in `N`: they make `P` grow, and push the estimate."""
    return isinstance(filter, AbstractRobustFilter) and filter.plant.uncertainty is not None


def takes_delta(filter: Estimator) -> bool:
    """A user's filter may have a leaf of that name."""
    return can_assume_delta(filter) and not hasattr(filter, DELTA)


def spare_knobs(filter: Estimator) -> list[str]:
    """Those that change what a robust filter takes the plant to be."""
    return [N_SCALE] + [DELTA] * takes_delta(filter) if has_N(filter) else []


class _ScaledFunction(eqx.Module):
    function: Callable[..., Any]
    factor: Float[Array, ""]

    def __call__(self, *arguments: Any) -> Array:
        return self.factor * evaluate(self.function, *arguments)


def _with_scaled_N(filter: Any, factor: Array) -> Estimator:
    N = filter.plant.uncertainty.N
    scaled = _ScaledFunction(N, factor) if callable(N) else factor * N
    return eqx.tree_at(lambda filter: filter.plant.uncertainty.N, filter, scaled)


def takes_clip(filter: Estimator) -> bool:
    """Whether `clip` is the bound on the innovation. A user's filter may mean something else by the name."""
    if members := members_of(filter):
        return all(map(takes_clip, members.values()))
    return isinstance(filter, AbstractNonlinearFilter) and not filter._redefines_clip()


def with_clip(filter: Any, shape: Any = None) -> Estimator:
    """The same filter, with an infinite `clip` in the place of None."""
    if members := members_of(filter):
        clipped = tuple(with_clip(member, shape) for member in members.values())
        return eqx.tree_at(lambda filter: getattr(filter, filter.member_field), filter, clipped)
    if filter.clip is not None:
        return filter
    n_outputs = filter.plant.n_outputs
    shapes = [(), (n_outputs,)]
    unclipped = np.full(shape if shape in shapes else shapes[n_outputs > 1], np.inf)
    # A copy, since a filter that was never given a `clip` may have no such leaf to replace.
    filter = copy.copy(filter)
    object.__setattr__(filter, "clip", as_array(unclipped, "clip", finite=False))
    return filter


def first_clip(filter: Any, clip: np.ndarray) -> np.ndarray:
    filter = next(iter(members_of(filter).values()), filter)
    R = np.asarray(filter.R if eqx.is_array(filter.R) else 1.0)
    deviations = np.sqrt(np.diag(R) if R.ndim == 2 else R)
    return _CLIP_IN_DEVIATIONS * (deviations if clip.ndim else deviations.max())


def with_values(P0: Any, filter: Estimator, values: dict[str, Any]) -> tuple[Any, Estimator]:
    clips = [value for name, value in values.items() if field_of(filter, name) == "clip"]
    if clips and takes_clip(filter):
        filter = with_clip(filter, jnp.shape(clips[0]))
    if N_SCALE in values and has_N(filter):
        others = {name: value for name, value in values.items() if name != N_SCALE}
        P0, filter = with_values(P0, filter, others)
        return P0, _with_scaled_N(filter, values[N_SCALE])
    if DELTA in values and takes_delta(filter):
        others = {name: value for name, value in values.items() if name != DELTA}
        P0, filter = with_values(P0, filter, others)
        return P0, assuming_delta(filter, values[DELTA])
    leaves = leaves_of(P0, filter)
    for name, value in values.items():
        paths = paths_of(filter, leaves, name)
        if not paths or (name != "P0" and any(jnp.shape(leaves[path]) != jnp.shape(value) for path in paths)):
            raise ValueError(f"This {type(filter).__name__} has no `{name}` of shape {jnp.shape(value)}.")
        leaves |= dict.fromkeys(paths, value)
    P0, *rest = leaves.values()
    return P0, jax.tree.unflatten(jax.tree.structure(filter), rest)
