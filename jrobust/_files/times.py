"""From a log's time column to the seconds that the model sees."""

import re
from dataclasses import replace
from decimal import Context, Decimal, localcontext

import numpy as np

from .columns import Column, first, is_missing
from .errors import quoted, warn
from .headers import Header, key
from .numerals import Numerals
from .time_axis import TimeOptions, Times, origin_in_seconds
from .units import seconds_in

# Three years of seconds: no run is this long, so such a time counts from some epoch.
_EPOCH_SECONDS = 10**8
_NUMBER = re.compile(r"\s*[-+−]?(?:[\d\s.,']+(?:[eE][-+]?\d+)?|inf\w*)\s*", re.IGNORECASE)
_DOTTED_DATE = re.compile(r"\s*(?:\d\d?\.\d\d?\.\d{2,4}|\d{4}\.\d\d?\.\d\d?)\s*")
_NOT_UNITS = {"utc", "gmt", "unix", "epoch", "posix", "unixtime"}
_MISSING_TIME = "the time is missing. Fill it in, or delete the row."


def holds_dates(column: Column, options: TimeOptions) -> bool:
    if not isinstance(column.cells, list):
        return column.cells.dtype.kind == "M" or options.date_format is not None
    cell = column.cells[0]
    is_number = is_missing(cell) or (_NUMBER.fullmatch(cell) and not _DOTTED_DATE.fullmatch(cell))
    return options.date_format is not None or not is_number


def read_times(column: Column, day: Column | None, numerals: Numerals, options: TimeOptions) -> Times:
    # The caller's own decimal context could be too coarse for a nanosecond stamp.
    with localcontext(Context(prec=60)):
        if holds_dates(column, options):
            from .calendar_times import read_dates

            times = read_dates(column, day, options)
        else:
            times = _read_numbers(column, numerals, options)
    if times.label == "index":
        times = replace(times, label="time")
    if options.origin is not None and times.origin != 0 and abs(times.ts[0]) >= _EPOCH_SECONDS:
        raise column.error(
            0,
            f"{quoted(column.cells[0])} is years away from the origin {options.origin}. "
            "Give the `origin` option as a date, or in seconds on the log's own clock.",
        )
    if (row := first(np.diff(times.ts) <= 0)) is not None:
        fault = "repeats" if times.ts[row + 1] == times.ts[row] else "goes back from"
        raise column.error(
            row + 1,
            f"the time {quoted(column.cells[row + 1])} {fault} {quoted(column.cells[row])} on "
            f"{column.prefix.rpartition(' ')[2]} {column.numbers[row]}. Times must increase: "
            "sort the rows, merge those of one instant, or split the log where its clock restarts.",
        )
    return times


def _read_numbers(column: Column, numerals: Numerals, options: TimeOptions) -> Times:
    cells, label = column.cells, column.header.label
    if isinstance(cells, np.ndarray) and cells.dtype.kind == "m":
        values, texts, unit = cells / np.timedelta64(1, "s"), None, Decimal(1)
        cells, label = values, column.header.name
    else:
        (values, texts), unit = numerals.read(column), None
    if (row := first(np.isnan(values))) is not None:
        raise column.error(row, _MISSING_TIME)
    if unit is None:
        name = options.unit or _stated_unit(column) or _evident_unit(column, values)
        if (unit := seconds_in(name)) is None:
            raise column.error(
                0,
                f"{quoted(name)} is not a known unit of time. "
                "Set the `time_unit` option to ns, us, ms, s, min, h or d.",
            )
        # A unit from an option or from a row of units would be lost when the times are written back.
        stated = options.unit or column.header.unit
        if stated and unit != 1 and not seconds_in(Header.parse(label).time_unit() or ""):
            label = f"{label} ({name})"

    if texts is not None:
        stamps = np.array([text.strip() for text in texts], dtype=object)
    else:
        stamps = np.array(cells if np.asarray(cells).dtype.kind in "iu" else values)
    start = Decimal(stamps.item(0)) * unit
    if options.origin is None:
        origin = start if abs(start) >= _EPOCH_SECONDS else Decimal(0)
    elif isinstance(options.origin, str) and options.origin == "first":
        origin = start
    elif (origin := origin_in_seconds(options.origin)) is None:
        from .calendar_times import unix_seconds

        origin = unix_seconds(options.origin, column, options.timezone)

    if origin != 0:
        # Subtracting in decimal keeps the digits that a float64 of the whole stamp would lose.
        offset = origin / unit
        values = np.fromiter((float(Decimal(stamp) - offset) for stamp in stamps.tolist()), np.float64)
    # 1000 is exact in binary and 0.001 is not.
    ts = values * float(unit) if unit >= 1 else values / float(1 / unit)
    return Times(ts, Decimal(f"{origin:f}"), label, stamps)


def _stated_unit(column: Column) -> str | None:
    words = re.split(r"[\s,]+", column.header.time_unit() or "")
    words = [word for word in words if word and key(word) not in _NOT_UNITS]
    return words[0] if words[1:2] == ["since"] else " ".join(words) or None


def _evident_unit(column: Column, values: np.ndarray) -> str:
    """The unit of bare numbers: seconds, unless their size says otherwise."""
    start, cell = abs(values[0]), quoted(column.cells[0])
    remedy = "State the unit with the `time_unit` option"
    if start >= 1e10:
        # Unix time from 2001 to 2096.
        unit = next((u for u, n in (("ms", 1e3), ("us", 1e6), ("ns", 1e9)) if 1e9 <= start / n < 4e9), None)
        if unit is None:
            raise column.error(0, f"{cell} is too large for seconds. {remedy}, or give `date_format`.")
        if unit != "ns":
            warn(
                f"{column.place(0)}: {cell} is read as Unix time in {unit}. {remedy} to confirm or change it."
            )
        return unit
    if start < _EPOCH_SECONDS and "date" in key(column.header.name):
        raise column.error(
            0, f"{cell} is not a date. {remedy} (d for a spreadsheet's serial dates), or give `date_format`."
        )
    # The day counts of spreadsheets and of MATLAB's datenum, from 2000 to 2050.
    if 36526 <= start < 54789 or 730486 <= start < 748749:
        doubt = f"{cell} could be seconds or a serial date. {remedy} (s or d)."
        # Fractions of a day rarely stop at six decimals, and logged seconds rarely go on.
        if np.abs(values - values.round(6)).max() > 1e-8:
            raise column.error(0, doubt)
        warn(f"{column.place(0)}: {doubt} It is read as seconds.")
    return "s"
