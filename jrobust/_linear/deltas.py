"""Constant values of the uncertainty at which to judge an estimator."""

from typing import Any

import numpy as np
from jaxtyping import Array, Float

from .._model.arguments import as_array, check_shape
from .._model.linear_plant import LinearPlant

_DIRECTIONS = 16


def as_deltas(deltas: Any, plant: LinearPlant, shared: bool) -> Float[Array, "K p q"]:
    p, q = plant.delta_shape
    if deltas is None:
        spread = np.tile(_spanning(p // 2, q), (1, 2, 1)) if shared else _spanning(p, q)
        return as_array(spread, "deltas")
    if plant.uncertainty is None:
        raise ValueError("`deltas` is given, but the plant has no `uncertainty` for it to act through.")
    deltas = as_array(deltas, "deltas")
    if deltas.ndim == 1 and p == q == 1:
        deltas = deltas[:, None, None]
    check_shape(deltas.shape, "deltas", (None, p, q))
    if not len(deltas):
        raise ValueError(
            "`deltas` is empty. Give at least one, or None for a set that spans the uncertainty."
        )
    return deltas


def _spanning(p: int, q: int) -> Float[np.ndarray, "K p q"]:
    """A scalar's interval; or zero, each single entry at ±1, and fixed extreme points of the unit ball."""
    if p * q <= 1:
        return np.linspace(-1, 1, 11)[:, None, None] if p * q else np.zeros((1, p, q))
    U, _, Vh = np.linalg.svd(np.random.default_rng(0).normal(size=(_DIRECTIONS, p, q)), full_matrices=False)
    directions = np.concatenate([np.eye(p * q).reshape(-1, p, q), U @ Vh])
    return np.concatenate([np.zeros((1, p, q)), directions, -directions])
