"""The times at which a simulation stops to change a held value, take a sample or save a row."""

import math
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from .._model.arguments import float_type

MAX_INTERVALS = 10_000_000
_SAME_TIME = 1e-6


class Grid(NamedTuple):
    """Row k is the interval that ends at `t1[k]`. The first has no length, and takes the sample at t = 0."""

    t0: Float[np.ndarray, " K"]
    t1: Float[np.ndarray, " K"]
    inside: Float[np.ndarray, " K"]
    """A time well inside the interval."""
    after: Float[np.ndarray, " K"]
    """A time well inside the next."""
    sampled: Bool[np.ndarray, " K"]
    saved: Int[np.ndarray, " T"]


def n_slots(t1: float, period: float) -> int:
    """How many periods it takes to cover `[0, t1]`."""
    count = max(1, math.ceil(t1 / period - _SAME_TIME))
    limit = MAX_INTERVALS if float_type() == np.float64 else MAX_INTERVALS // 10
    if count > limit:
        raise ValueError(
            f"t1 = {t1} in steps of {period} makes {count:,} intervals, and the limit is {limit:,}. "
            "Lengthen `dt` or the period: accuracy does not depend on them."
        )
    return count


def is_multiple(time: float, period: float) -> bool:
    return abs(time / period - round(time / period)) <= _SAME_TIME


def make_grid(t1: float, dt: float, holds: Iterable[float] = (), sample_period: float | None = None) -> Grid:
    multiples = lambda period: period * np.arange(n_slots(t1, period))
    periods = {dt, *holds, sample_period or dt}
    tolerance = _SAME_TIME * min(t1, *periods)
    ts = np.unique(np.concatenate([*map(multiples, periods), [t1]]))
    ts = np.append(ts[:-1][np.diff(ts) > tolerance], t1)

    def lies_on(period: float) -> np.ndarray:
        return np.abs(ts - period * np.round(ts / period)) <= 2 * tolerance

    sampled = np.zeros(len(ts), bool) if sample_period is None else lies_on(sample_period)
    saved = np.flatnonzero(lies_on(dt) | sampled | (ts == t1))
    middles, edge = (ts[:-1] + ts[1:]) / 2, min(periods) / 2
    times = np.append(0.0, ts[:-1]), ts, np.append(-edge, middles), np.append(middles, t1 + edge)
    t0, ts, inside, after = (column.astype(float_type()) for column in times)
    return Grid(t0, ts, inside, after, sampled, saved)
