"""Measurements over time."""

import warnings
from typing import Any, Literal, Self, get_args

import equinox as eqx
import numpy as np
from jaxtyping import Array, Bool, Float

from .._results import is_traced
from .abstract_plant import AbstractPlant
from .arguments import as_array, as_shaped, check_shape
from .discrete_time import check_continuous, check_on_steps
from .sample_noise import as_sample_noise

Hold = Literal["forward", "backward", "linear"]


class AbstractRecord(eqx.Module):
    ts: Float[Array, " T"]
    ys: Float[Array, "T m"]
    us: Float[Array, "T inputs"] | None
    hold: Hold = eqx.field(static=True)

    def __init__(self, ts: Any, ys: Any, us: Any, hold: Hold) -> None:
        self.hold = as_hold(hold)
        self.ts = as_shaped(ts, "ts", (None,))
        if len(self.ts) == 0:
            raise ValueError("`ts` is empty. A record needs at least one time.")
        if not is_traced(self.ts):
            _check_times(
                np.asarray(ts, np.float64), np.asarray(self.ts, np.float64), isinstance(self, Samples)
            )
        self.ys = _as_columns(ys, "ys", len(self.ts), finite=False)
        self.us = None if us is None else _as_columns(us, "us", len(self.ts), finite=True)
        if not is_traced(self.ys) and np.isinf(np.asarray(self.ys)).any():
            raise ValueError("`ys` holds infinity. Mark a missing measurement with NaN.")

    def __getitem__(self, rows: slice) -> Self:
        """The record cut to a slice of its rows."""
        if not isinstance(rows, slice):
            raise TypeError("A record is indexed by a slice of rows, such as `record[:100]`.")
        columns = {name: column[rows] for name, column in vars(self).items() if eqx.is_array(column)}
        return type(self)(**columns, hold=self.hold)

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
        us: Known inputs.
        hold: How the inputs go on between the times, as for `Samples`.
    """

    def __init__(self, ts: Any, ys: Any, us: Any = None, *, hold: Hold = "forward") -> None:
        super().__init__(ts, ys, us, hold)
        if not is_traced(self.ys) and len(self.ts) > 1:
            _warn_of_lone_values(~np.isnan(np.asarray(self.ys)))

    def check_against(self, plant: AbstractPlant) -> None:
        check_continuous(plant, "A `Signal`", "Use `Samples`.")
        super().check_against(plant)


class Samples(AbstractRecord):
    """Separate measurements. A filter's `R` is then the covariance of one sample.

    Args:
        ts: Times in order, evenly spaced or not. Rows that share a time are used one after another.
        ys: One row per time, or a flat array for one channel. NaN or a mask marks a missing channel.
        us: Known inputs.
        R: Each sample's own variances, `(T, m)`, or covariance, `(T, m, m)`, in place of the filter's `R`.
            Entries for a missing channel are not read.
        hold: `us[k]` holds after `ts[k]`. With `"backward"` it holds before, which suits a sensor that reports
            the mean since its last row, as a gyroscope does. With `"linear"` it is interpolated.
    """

    R: Float[Array, "T m ..."] | None
    _may_repeat: bool = eqx.field(static=True, repr=False)

    def __init__(self, ts: Any, ys: Any, us: Any = None, *, R: Any = None, hold: Hold = "forward") -> None:
        super().__init__(ts, ys, us, hold)
        self.R = None if R is None else as_sample_noise(R, self.ys)
        self._may_repeat = is_traced(self.ts) or not np.diff(self.ts).all()

    def check_against(self, plant: AbstractPlant) -> None:
        super().check_against(plant)
        if plant.dt is not None and not is_traced(self.ts):
            check_on_steps(self.ts, float(np.asarray(self.ts)[0]), plant.dt)


def as_hold(hold: Any) -> Hold:
    if hold not in get_args(Hold):
        raise ValueError(f"`hold` must be one of {get_args(Hold)}, but it is {hold!r}.")
    return hold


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


def _check_times(given: np.ndarray, stored: np.ndarray, may_repeat: bool) -> None:
    gaps = np.diff(given)
    if (is_wrong := gaps < 0 if may_repeat else gaps <= 0).any():
        k = int(is_wrong.argmax())
        raise ValueError(
            f"`ts` must increase, but ts[{k + 1}] = {given[k + 1]} follows ts[{k}] = {given[k]}. "
            f"Sort the rows by time{'' if may_repeat else ', and merge those that share a time'}."
        )
    if (np.abs(np.diff(stored) - gaps) > 0.01 * gaps).any():
        raise ValueError(
            "`ts` loses its spacing in float32. Subtract the first time, or enable float64 with "
            "`jax.config.update('jax_enable_x64', True)`."
        )
