"""From a column of dates to seconds since an origin."""

from decimal import Decimal
from typing import Any

import numpy as np
import pandas as pd

from .columns import Column, first
from .dates import NOT_A_TIME, as_nanoseconds, is_clock, parse_dates
from .time_axis import Origin, TimeOptions, Times, origin_in_seconds


def read_dates(column: Column, day: Column | None, options: TimeOptions) -> Times:
    if isinstance(column.cells, np.ndarray) and column.cells.dtype.kind == "M":
        nanoseconds, zoned = as_nanoseconds(column.cells), column.zone is not None
        if (row := first(nanoseconds == NOT_A_TIME)) is not None:
            raise column.error(row, "the time is missing or out of range. Correct it, or delete the row.")
        stamps = _iso_text(nanoseconds, zoned)
    else:
        cells = _as_text(column)
        if day is not None and is_clock(cells[0]):
            cells = [f"{d} {clock}" if d and clock else "" for d, clock in zip(_as_text(day), cells)]
        nanoseconds, zoned = parse_dates(column, cells, options.date_format, options.dayfirst)
        stamps = np.array(cells, dtype=object)
    if options.timezone is not None and not zoned:
        nanoseconds, zoned = _from_local_time(column, nanoseconds, options.timezone), True

    if options.origin is None or (isinstance(options.origin, str) and options.origin == "first"):
        origin: Any = pd.Timestamp(int(nanoseconds[0]), tz="UTC" if zoned else None)
    else:
        origin = _as_timestamp(options.origin, column, options.timezone)
        if (origin.tz is not None) != zoned:
            raise column.error(
                0,
                f"only one of the dates and the origin {options.origin} has a time zone "
                "(Unix time is in UTC). Give the other's with the `timezone` option.",
            )
    return Times((nanoseconds - origin.value) / 1e9, origin, column.header.label, stamps)


def unix_seconds(origin: Origin, column: Column, timezone: str | None) -> Decimal:
    """A date as the origin of a log that has Unix time."""
    stamp = _as_timestamp(origin, column, timezone)
    if stamp.tz is None:
        raise column.error(0, f"the origin {origin} has no time zone. End it with Z, or give `timezone`.")
    return Decimal(stamp.value).scaleb(-9)


def _as_timestamp(origin: Any, column: Column, timezone: str | None) -> Any:
    try:
        if (seconds := origin_in_seconds(origin)) is not None:
            return pd.Timestamp(int(seconds.scaleb(9)), tz="UTC")
        stamp: Any = (
            pd.to_datetime(origin, format="ISO8601") if isinstance(origin, str) else pd.Timestamp(origin)
        )
        stamp = stamp.as_unit("ns")
        if stamp is pd.NaT:
            raise ValueError
        return stamp.tz_localize(timezone) if stamp.tz is None and timezone else stamp
    except (ValueError, TypeError, OverflowError, KeyError, AttributeError):
        raise column.error(
            0,
            f"cannot count from {origin!r}. The `origin` option takes 'first', seconds or an ISO 8601 date.",
        ) from None


def _from_local_time(column: Column, nanoseconds: np.ndarray, timezone: str) -> np.ndarray:
    local = pd.DatetimeIndex(nanoseconds.view("datetime64[ns]"))
    try:
        dates = local.tz_localize(timezone, ambiguous="NaT", nonexistent="NaT")
    except (KeyError, ValueError, OSError):
        raise column.error(
            0, f"{timezone!r} is not a time zone. Give a name such as Europe/Berlin."
        ) from None
    if (row := first(np.asarray(dates.isna()))) is not None:
        try:
            # The order of the rows can tell the two passes through a repeated hour apart.
            dates = local.tz_localize(timezone, ambiguous="infer")
        except Exception:  # The class depends on the version of pandas.
            raise column.error(
                row, f"the clocks change in {timezone} at this time, so it is not one instant. Log in UTC."
            ) from None
    return as_nanoseconds(dates.tz_convert(None).to_numpy())


def _as_text(column: Column) -> list[str]:
    cells = column.cells
    if isinstance(cells, np.ndarray) and cells.dtype.kind == "M":
        return np.datetime_as_string(cells, unit="D").tolist()
    return [str(cell).strip() for cell in cells]


def _iso_text(nanoseconds: np.ndarray, zoned: bool) -> np.ndarray:
    sizes: dict[Any, int] = {"s": 10**9, "ms": 10**6, "us": 10**3, "ns": 1}
    unit = next(unit for unit, size in sizes.items() if not (nanoseconds % size).any())
    dates = nanoseconds.view("datetime64[ns]")
    return np.datetime_as_string(dates, unit=unit, timezone="UTC" if zoned else "naive").astype(object)
