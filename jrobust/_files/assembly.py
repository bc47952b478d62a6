"""From the series of a log to its arrays."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from jaxtyping import Float

from .channels.matching import Channel
from .channels.series import Series
from .checks import check_gaps, check_unit, check_variance
from .errors import warn
from .merging import Readings, merge_times, resolve_repeats
from .time.reading import count_from, shared_origin


@dataclass(frozen=True)
class Assembly:
    """Every channel at every time, with NaN where it has no reading."""

    ts: Float[np.ndarray, " T"]
    values: list[tuple[Channel, Float[np.ndarray, " T"]]]
    origin: Any
    time_label: str
    stamps: np.ndarray

    def matrix(self, option: str) -> Float[np.ndarray, "T channels"] | None:
        columns = [values for channel, values in self.values if channel.option == option]
        return np.stack(columns, axis=1) if columns else None


def assemble(
    series: list[Series],
    channels: list[Channel],
    origin: Any,
    factors: Mapping[str, float],
    angles: Collection[str],
) -> Assembly:
    """`origin` is the option, which holds for each series that has none of its own."""
    shared = shared_origin([one.clock for one in series if one.options.origin is origin], origin)
    parts = []
    origins = []
    for one in series:
        own = shared if one.options.origin is origin else shared_origin([one.clock], one.options.origin)
        ts, own = count_from(one.clock, own)
        parts.append(_read(one, ts, factors, angles))
        origins.append(own)

    ts, rows = merge_times(parts)
    values = {channel: np.full(len(ts), np.nan) for channel in channels}
    for part, at in zip(parts, rows):
        for channel, column in part.values.items():
            values[channel][at] = column
    for channel, column in values.items():
        if channel.option == "inputs" and (start := ts[np.isnan(column).argmin()]) > ts[0]:
            warn(
                f"The log starts at t = {ts[0]:.6g}, and the input {channel.name!r} only at t = {start:.6g}. "
                "Its first value is used until then."
            )

    ordered = [(channel, values[channel]) for channel in channels]
    clock = series[0].clock
    if len({(one.clock.unit, one.clock.stamps.dtype, own) for one, own in zip(series, origins)}) > 1:
        return Assembly(ts, ordered, origins[0], "t", ts)
    stamps = np.empty(len(ts), clock.stamps.dtype)
    for one, part, at in zip(series, parts, rows):
        stamps[at] = one.clock.stamps[part.rows]
    return Assembly(ts, ordered, origins[0], "time" if clock.label == "index" else clock.label, stamps)


def _read(series: Series, ts: np.ndarray, factors: Mapping[str, float], angles: Collection[str]) -> Readings:
    values = {}
    outputs = {}
    for channel, column in series.columns.items():
        numbers = series.numerals.values(column, series.options.missing_words)
        factor = factors.get(channel.name, 1.0)
        if channel.option == "variances":
            check_variance(column, numbers, outputs[channel.name])
            values[channel] = np.where(np.isnan(outputs[channel.name]), np.nan, numbers * factor**2)
            continue
        if channel.option == "outputs":
            outputs[channel.name] = numbers
        if channel.name not in factors:
            check_unit(channel.name, column, is_angle=channel.option == "outputs" and channel.name in angles)
        values[channel] = numbers * factor
    readings = Readings(series.name, ts, np.arange(len(ts)), values)
    readings = resolve_repeats(readings, series.clock.column, series.columns, series.options.repeats)
    for channel, column in series.columns.items():
        check_gaps(channel, column, readings.values[channel], readings.rows)
    return readings
