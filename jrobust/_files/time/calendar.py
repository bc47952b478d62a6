"""Times that are dates."""

from dataclasses import dataclass, replace
from decimal import Decimal
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from ..errors import quoted
from ..options import Options, Origin
from ..tables.columns import Column, first
from .clock import LONGEST_DAY, Clock, origin_in_seconds
from .dates import NOT_A_TIME, as_nanoseconds, parse_dates


@dataclass(frozen=True)
class CalendarClock(Clock):
    # Since 1970, and in UTC if the zone is known.
    nanoseconds: Int[np.ndarray, " T"]
    zoned: bool

    def start(self) -> tuple[Decimal, Origin]:
        nanoseconds = int(self.nanoseconds[0])
        stamp: Any = pd.Timestamp(nanoseconds, tz="UTC" if self.zoned else None)
        return Decimal(nanoseconds).scaleb(-9), stamp

    def since(self, origin: Origin) -> tuple[Float[np.ndarray, " T"], Any]:
        stamp = _as_timestamp(origin, self.column, self.timezone)
        if (stamp.tz is not None) != self.zoned:
            raise self.column.error(
                0,
                f"only one of the dates and the origin {origin} has a time zone "
                "(Unix time is in UTC). Give the other's with the `timezone` option.",
            )
        return (self.nanoseconds - stamp.value) / 1e9, stamp


def read_dates(columns: list[Column], options: Options, offset: Clock | None = None) -> CalendarClock:
    """The dates that `columns` spell together, plus the numbers of `offset`."""
    column = columns[-1]
    description = " and ".join(quoted(part.header.label) for part in columns)
    if len(columns) == 1 and isinstance(column.cells, np.ndarray) and column.cells.dtype.kind == "M":
        nanoseconds = as_nanoseconds(column.cells)
        zoned = column.zone is not None
        if (row := first(nanoseconds == NOT_A_TIME)) is not None:
            raise column.error(row, "the time is missing or out of range. Correct it, or delete the row.")
        stamps = _iso_text(nanoseconds, zoned)
    else:
        cells = [" ".join(parts) if all(parts) else "" for parts in zip(*map(_as_text, columns))]
        nanoseconds, zoned = parse_dates(column, cells, options.date_format, options.dayfirst)
        stamps = np.array(cells, dtype=object)
    label = column.header.label
    if offset is not None:
        nanoseconds = nanoseconds + _nanoseconds_of_day(offset)
        stamps = _iso_text(nanoseconds, zoned)
        column = replace(offset.column, cells=stamps)
        label = "time"
        description += f" plus {offset.description}"
    if options.timezone is not None and not zoned:
        nanoseconds = _from_local_time(column, nanoseconds, options.timezone)
        zoned = True
    return CalendarClock(column, label, stamps, None, description, options.timezone, nanoseconds, zoned)


def _nanoseconds_of_day(offset: Clock) -> np.ndarray:
    seconds, _ = offset.since(0)
    if (row := first((seconds < 0) | (seconds > LONGEST_DAY))) is not None:
        raise offset.column.error(
            row,
            f"{quoted(offset.column.cells[row])} is not a time within a day. Give its unit with the `time_unit` "
            "option, a `date_format` for both columns such as '%d%m%y %H%M%S', or this column alone as `time`.",
        )
    return np.rint(seconds * 1e9).astype(np.int64)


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
    if isinstance(cells, np.ndarray) and cells.dtype.kind == "f" and not (cells % 1).any():
        return [f"{cell:.0f}" for cell in cells]
    return [" ".join(text.split()) for text in column.texts()]


def _iso_text(nanoseconds: np.ndarray, zoned: bool) -> np.ndarray:
    sizes: dict[Any, int] = {"s": 10**9, "ms": 10**6, "us": 10**3, "ns": 1}
    unit = next(unit for unit, size in sizes.items() if not (nanoseconds % size).any())
    dates = nanoseconds.view("datetime64[ns]")
    return np.datetime_as_string(dates, unit=unit, timezone="UTC" if zoned else "naive").astype(object)
