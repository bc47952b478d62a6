"""Measurements over time."""

import warnings
from typing import Any

import equinox as eqx
import numpy as np
from jaxtyping import Array, Bool, Float

from .._results import is_traced
from .abstract_plant import AbstractPlant
from .arguments import as_array, as_shaped, check_shape


class AbstractRecord(eqx.Module):
    ts: Float[Array, " T"]
    ys: Float[Array, "T m"]
    us: Float[Array, "T inputs"] | None

    def __init__(self, ts: Any, ys: Any, us: Any = None) -> None:
        self.ts = as_shaped(ts, "ts", (None,))
        if len(self.ts) == 0:
            raise ValueError("`ts` is empty. A record needs at least one time.")
        if not is_traced(self.ts):
            _check_times(np.asarray(ts, np.float64), np.asarray(self.ts, np.float64))
        self.ys = _as_columns(ys, "ys", len(self.ts), finite=False)
        self.us = None if us is None else _as_columns(us, "us", len(self.ts), finite=True)
        if not is_traced(self.ys) and np.isinf(np.asarray(self.ys)).any():
            raise ValueError("`ys` holds infinity. Mark a missing measurement with NaN.")

    def __getitem__(self, rows: slice) -> Any:
        """The record cut to a slice of its rows."""
        if not isinstance(rows, slice):
            raise TypeError("A record is indexed by a slice of rows, such as `record[:100]`.")
        return type(self)(self.ts[rows], self.ys[rows], None if self.us is None else self.us[rows])

    def check_against(self, plant: AbstractPlant) -> None:
        check_shape(self.ys.shape, "ys", (len(self.ts), plant.n_outputs))
        if self.us is not None:
            check_shape(self.us.shape, "us", (len(self.ts), plant.n_inputs))
        elif plant.n_inputs:
            raise ValueError(f"The plant has inputs {plant.input_names}, so the record needs `us`.")


class Signal(AbstractRecord):
    """A continuous measurement, linear between its points. A filter's `R` is then an intensity.

    Args:
        ts: Increasing times, evenly spaced or not.
        ys: One row per time, or a flat array for one channel. A NaN or a mask switches its channel off
            over the intervals on both sides.
        us: Known inputs; row k is held over `[ts[k], ts[k+1])`.
    """

    def __init__(self, ts: Any, ys: Any, us: Any = None) -> None:
        super().__init__(ts, ys, us)
        if not is_traced(self.ys) and len(self.ts) > 1:
            _warn_of_lone_values(~np.isnan(np.asarray(self.ys)))


class Samples(AbstractRecord):
    """Separate measurements. A filter's `R` is then the covariance of one sample.

    Args:
        ts: Increasing times, evenly spaced or not.
        ys: One row per time, or a flat array for one channel. NaN or a mask marks a missing channel.
        us: Known inputs; row k is held over `[ts[k], ts[k+1])`.
    """

    def __init__(self, ts: Any, ys: Any, us: Any = None) -> None:
        super().__init__(ts, ys, us)


def _as_columns(values: Any, name: str, length: int, *, finite: bool) -> Float[Array, "T channels"]:
    array = as_array(values, name, finite=finite)
    if array.shape == (length,):
        return as_array(
            array[:, None] if is_traced(array) else np.asarray(array)[:, None], name, finite=False
        )
    check_shape(array.shape, name, (length, None))
    return array


def _warn_of_lone_values(present: Bool[np.ndarray, "T m"]) -> None:
    padded = np.pad(present, ((1, 1), (0, 0)))
    lone, counts = (present & ~padded[:-2] & ~padded[2:]).sum(0), present.sum(0)
    for column in np.flatnonzero(2 * lone > counts):
        warnings.warn(
            f"A `Signal` will not use {lone[column]} of the {counts[column]} values in column {column} of `ys`, "
            "since it needs a value at both ends of an interval. Use `Samples` for channels of different rates.",
            stacklevel=5,
        )


def _check_times(given: np.ndarray, stored: np.ndarray) -> None:
    gaps = np.diff(given)
    if (gaps <= 0).any():
        k = int(np.argmax(gaps <= 0))
        raise ValueError(
            f"`ts` must increase, but ts[{k + 1}] = {given[k + 1]} follows ts[{k}] = {given[k]}. "
            "Sort the rows by time, and merge those that share a time."
        )
    if (np.abs(np.diff(stored) - gaps) > 0.01 * gaps).any():
        raise ValueError(
            "`ts` loses its spacing in float32. Subtract the first time, or enable float64 with "
            "`jax.config.update('jax_enable_x64', True)`."
        )
