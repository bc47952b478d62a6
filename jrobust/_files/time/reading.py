"""Deciding what kind of time a log has, and where it starts."""

import re
from dataclasses import replace
from decimal import Decimal, localcontext
from typing import Any

import numpy as np
from jaxtyping import Float

from ..errors import quoted, warn
from ..options import Options, Origin
from ..tables.columns import Column, first
from ..tables.numerals import Numerals
from .clock import EPOCH_SECONDS, EXACT, LONGEST_DAY, Clock, holds_dates, is_time_of_day
from .numeric import NumericClock, add_numbers, read_numbers, stated_unit
from .plausibility import check_jumps, unpack_dates, unpack_times_of_day

# Fewer rows than this may be evenly spaced by chance.
_STEADY_ROWS = 10


def read_clock(columns: list[Column], date: Column | None, numerals: Numerals, options: Options) -> Clock:
    """`columns` add up to the time. `date` is a column beside them that the user has not named."""
    *leading, column = columns
    if options.date_format is not None and leading:
        return _dates(columns, options)
    column = _respelled(column, options)
    day = leading[0] if leading else date
    day = day and (unpack_dates(day) or day)
    if holds_dates(column, options):
        if day is not None and is_time_of_day(column.cells[0]):
            return _dates([day, column], options)
        if leading:
            warn(
                f"{column.place(0)}: this is a whole date, so {quoted(leading[0].header.label)} is not used."
            )
        return _dates([column], options)

    with localcontext(EXACT):
        if day is None or not (leading or _date_counts(day, column, numerals, options)):
            return read_numbers(column, numerals, options)
        part = read_numbers(column, numerals, options, default="s")
        if holds_dates(day, options):
            return _dates([day], options, part)
        return add_numbers(read_numbers(day, numerals, replace(options, time_unit=None), default="s"), part)


def _dates(columns: list[Column], options: Options, offset: NumericClock | None = None) -> Clock:
    from .calendar import read_dates

    return read_dates(columns, options, offset)


def _respelled(column: Column, options: Options) -> Column:
    """Durations that pandas wrote as text, and dates whose digits were run together."""
    if options.date_format is not None:
        return column
    if isinstance(column.cells, list) and re.match(r"-?\d+ days? \+?\d+:", column.cells[0]):
        import pandas as pd

        return replace(column, cells=pd.to_timedelta(column.texts(), errors="coerce").to_numpy())
    if options.time_unit or stated_unit(column) or len(column.cells) < 2:
        return column
    if (unpacked := unpack_dates(column) or unpack_times_of_day(column)) is None:
        return column
    warn(
        f"{column.place(0)}: {quoted(column.cells[0])} is read as {unpacked.cells[0]}. "
        "Confirm it with a `date_format` such as '%Y%m%d%H' or '%H%M%S.%f', or give `time_unit` if it is a number."
    )
    return unpacked


def _date_counts(day: Column, column: Column, numerals: Numerals, options: Options) -> bool:
    """Whether numbers beside a date are the time since its midnight, and not since the log began."""
    days = [re.sub(r"[T ]00:00:00[.0]*$", "", text) for text in day.texts()]
    changes = np.array([one != other for one, other in zip(days, days[1:])], bool)
    are_days = all(re.search(r"\d", text) and ":" not in text for text in set(days))
    if not (changes.any() and are_days and holds_dates(day, options)) or "elapsed" in column.header.key:
        return False
    seconds, _ = read_numbers(column, numerals, options, default="s").since(0)
    steps = np.diff(seconds)
    if seconds.min() < 0 or seconds.max() > LONGEST_DAY:
        return False
    if (steps[changes] <= 0).any():
        return True
    if len(seconds) >= _STEADY_ROWS and steps[changes].max() <= 2 * np.median(steps):
        return False
    counts = column.header.key == "time"
    warn(
        f"{column.place(1 + (first(changes) or 0))}: the date changes, and this is taken as the time since "
        f"{'midnight' if counts else 'the start'}. Say which it is with the `time` option: "
        "name the date and this column, or this column alone."
    )
    return counts


def shared_origin(clocks: list[Clock], option: Origin | None) -> Origin:
    """Plain seconds count from zero, and Unix time and dates from the earliest row."""
    if option is not None and not (isinstance(option, str) and option == "first"):
        return option
    with localcontext(EXACT):
        starts = [clock.start() for clock in clocks]
    if option is None:
        starts = [
            start
            for start, clock in zip(starts, clocks)
            if clock.unit is None or abs(start[0]) >= EPOCH_SECONDS
        ]
    return min(starts, key=lambda start: start[0])[1] if starts else Decimal(0)


def count_from(clock: Clock, origin: Origin) -> tuple[Float[np.ndarray, " T"], Any]:
    with localcontext(EXACT):
        ts, exact = clock.since(origin)
    if exact != 0 and abs(ts[0]) >= EPOCH_SECONDS:
        raise clock.column.error(
            0,
            f"{quoted(clock.column.cells[0])} is years away from the origin {origin}. Give the `origin` option "
            "as a date, or in seconds on the log's own clock. Files whose clocks differ need one each.",
        )
    if (row := first(np.isinf(ts))) is not None:
        raise clock.column.error(
            row, f"{quoted(clock.column.cells[row])} is too large for a time. Correct it."
        )
    check_jumps(clock.column, ts)
    return ts, exact
