"""Bringing readings onto one time axis: the rows of one instant, and sensors with times of their own."""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from jaxtyping import Bool, Float

from .channels.matching import Channel
from .errors import LogError, quoted, warn
from .options import REPEATS
from .tables.columns import Column, first

# Programs that compute the same instant differ in its last digits.
_SAME_INSTANT = 4 * np.finfo(np.float64).eps


@dataclass(frozen=True)
class Readings:
    """The numbers of one series. Row k came from row `rows[k]` of its columns."""

    name: str
    ts: Float[np.ndarray, " T"]
    rows: np.ndarray
    values: dict[Channel, Float[np.ndarray, " T"]]


def resolve_repeats(
    readings: Readings, time: Column, columns: dict[Channel, Column], repeats: str | None
) -> Readings:
    steps = np.diff(readings.ts)
    if (row := first(steps < 0)) is not None:
        remedy = "Times must increase: sort the rows, or split the log where its clock restarts."
        raise _out_of_order(time, row, "goes back from", remedy)
    if (row := first(steps == 0)) is None:
        return readings
    if repeats is None:
        remedy = (
            f"Say what to do with the rows of one instant: the `repeats` option takes {', '.join(REPEATS)}."
        )
        raise _out_of_order(time, row, "repeats", remedy)

    import pandas as pd

    starts = np.append(True, steps > 0)
    instants = np.cumsum(starts) - 1
    kept = {"keep": np.ones_like(starts), "last": np.append(steps > 0, True)}.get(repeats, starts)
    values = {}
    for channel, column in readings.values.items():
        # An input belongs to its instant, whichever of the rows has it.
        if repeats == "merge" or channel.option == "inputs":
            given = pd.Series(column).groupby(instants).first().to_numpy()[instants]
            column = np.where(np.isnan(column), given, column)
            if repeats == "merge" and (row := first((column != given) & ~np.isnan(given))) is not None:
                raise columns[channel].error(
                    row,
                    f"{quoted(columns[channel].cells[row])} differs from an earlier value at the same time, "
                    "so the rows cannot be merged. Set the `repeats` option to keep, first or last.",
                )
        values[channel] = column[kept]
    return Readings(readings.name, readings.ts[kept], readings.rows[kept], values)


def _out_of_order(time: Column, row: int, fault: str, remedy: str) -> LogError:
    earlier = f"{quoted(time.cells[row])} on {time.prefix.rpartition(' ')[2]} {time.numbers[row]}"
    return time.error(row + 1, f"the time {quoted(time.cells[row + 1])} {fault} {earlier}. {remedy}")


def merge_times(parts: list[Readings]) -> tuple[Float[np.ndarray, " T"], list[np.ndarray]]:
    """All the times, and the rows that each part takes. An instant repeats as often as in any one part."""
    if len(parts) == 1:
        return parts[0].ts, [np.arange(len(parts[0].ts))]
    _check_spans(parts)
    times = np.unique(np.concatenate([part.ts for part in parts]))
    times = times[np.append(True, np.diff(times) > _SAME_INSTANT * np.abs(times[1:]))]
    instants = [np.searchsorted(times, part.ts, side="right") - 1 for part in parts]
    counts = np.zeros(len(times), int)
    for own in instants:
        counts = np.maximum(counts, np.bincount(own, minlength=len(times)))
    starts = np.cumsum(counts) - counts
    rows = [starts[own] + np.arange(len(own)) - np.searchsorted(own, own) for own in instants]
    return np.repeat(times, counts), rows


def _check_spans(parts: list[Readings]) -> None:
    """The parts of one channel must follow each other, and different channels should overlap."""
    spans = []
    for channel in dict.fromkeys(channel for part in parts for channel in part.values):
        own = sorted((part for part in parts if channel in part.values), key=lambda part: part.ts[0])
        for one, other in pairwise(own):
            if other.ts[0] <= one.ts[-1]:
                raise LogError(
                    f"{one.name} and {other.name} both have {channel} over the same times. Put the name of the "
                    f"file or the sheet before the column's in the `{channel.option}` option, as in 'gps.x', "
                    "or choose a `sheet`."
                )
        if len(own[0].ts) > 1:
            spans.append((own[0].ts[0], own[-1].ts[-1], own[0].name))
    if spans:
        start, _, late = max(spans)
        _, end, early = min(spans, key=lambda span: span[1])
        if end < start:
            warn(
                f"{early} ends at t = {end:.6g}, before {late} starts at t = {start:.6g}. "
                "If their clocks differ, give each its own `origin` or `time_unit`."
            )


def fill_inputs(
    ts: Float[np.ndarray, " T"], us: Float[np.ndarray, "T k"], logged: Bool[np.ndarray, "T k"], hold: str
) -> Float[np.ndarray, "T k"]:
    """The inputs at the rows of other sensors, such that `hold` makes the same signal of them."""
    filled = us.copy()
    for column, known in zip(filled.T, logged.T):
        gaps = np.flatnonzero(~known)
        if hold == "linear":
            column[gaps] = np.interp(ts[gaps], ts[known], column[known])
        else:
            following = np.searchsorted(np.flatnonzero(known), gaps)
            column[gaps] = column[known].take(following if hold == "backward" else following - 1, mode="clip")
    return filled
