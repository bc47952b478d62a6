"""From dates written as text to nanoseconds."""

import re
from collections.abc import Sequence

import numpy as np
import pandas as pd

from ..errors import quoted
from ..tables.columns import Column, first, is_missing
from .clock import is_time_of_day

NOT_A_TIME = np.iinfo(np.int64).min

_DAY_FIRST = ("%d/%m/%Y", "%d-%m-%Y")
_MONTH_FIRST = ("%m/%d/%Y", "%m-%d-%Y")
_UNAMBIGUOUS = (
    "%Y-%m-%d",
    "%Y/%m/%d",
    "%Y.%m.%d",
    "%d %b %Y",
    "%d-%b-%Y",
    "%b %d %Y",
    "%d %B %Y",
    "%B %d %Y",
)
_FULL_CLOCKS = ("%H:%M:%S.%f", "%H:%M:%S", "%I:%M:%S.%f %p", "%I:%M:%S %p")
_CLOCKS = (*_FULL_CLOCKS, "%H:%M", "%I:%M %p", "")
_ZONE = re.compile(r":\d\d(?:\.\d+)? ?(?:Z|[+-]\d\d(?::?\d\d)?)$|T\d{6}(?:\.\d+)?(?:Z|[+-]\d{4})$")


def parse_dates(
    column: Column, cells: list[str], date_format: str | None, dayfirst: bool | None
) -> tuple[np.ndarray, bool]:
    """Nanoseconds since 1970, and whether the dates state their zone, in which case the count is in UTC."""
    if date_format is not None:
        texts = [cell.strip() for cell in cells]
        formats, zoned = [date_format], "%z" in date_format.lower()
    else:
        texts = _tidy(cells)
        zoned = _states_zone(column, texts)
        formats = _find_formats(column, texts, dayfirst, zoned)
    try:
        nanoseconds = _parse(texts, formats)
    except (ValueError, re.error) as error:
        raise column.error(0, f"the `date_format` option is not a strptime format: {error}.") from None
    if (row := first(nanoseconds == NOT_A_TIME)) is not None:
        if is_missing(cells[row]):
            raise column.error(row, "the time is missing. Fill it in, or delete the row.")
        raise column.error(
            row,
            f"{quoted(cells[row])} is not a date in the format {formats[0]!r}. Correct the cell, delete "
            "the row, or give a strptime format with the `date_format` option.",
        )
    return nanoseconds, zoned


def _tidy(cells: list[str]) -> list[str]:
    texts = [" ".join(cell.split()) for cell in cells]
    if any("," in text for text in texts):
        texts = [re.sub(r"(?<=:\d\d),(?=\d)", ".", text).replace(", ", " ") for text in texts]
    if texts[0].endswith((" UTC", " GMT")):
        texts = [re.sub(" (UTC|GMT)$", "Z", text) for text in texts]
    return texts


def _states_zone(column: Column, texts: list[str]) -> bool:
    zoned = np.array([_ZONE.search(text) is not None for text in texts])
    for row in np.flatnonzero(zoned != zoned[0]).tolist():
        if texts[row][:1].isdigit():
            raise column.error(row, "some dates state a time zone and some do not. Write them all alike.")
    return bool(zoned[0])


def _find_formats(column: Column, texts: list[str], dayfirst: bool | None, zoned: bool) -> list[str]:
    """The formats of one way to write the day: programs drop a fraction or a clock that is zero."""
    if re.match(r"\d{4}-\d\d-\d\d|\d{8}T", texts[0]) and _parse(texts[:1], ["ISO8601"])[0] != NOT_A_TIME:
        return ["ISO8601"]
    if is_time_of_day(texts[0]):
        # 12:30 alone could be minutes and seconds.
        families = [[clock + "%z" * zoned for clock in _FULL_CLOCKS]]
    else:
        days = {None: (*_DAY_FIRST, *_MONTH_FIRST), True: _DAY_FIRST, False: _MONTH_FIRST}[dayfirst]
        days += ("%m.%d.%Y",) if dayfirst is False else ("%d.%m.%Y",)
        if dayfirst is not None:
            days += tuple(day.replace("%Y", "%y") for day in days)
        zones = ("%z", " %z") if zoned else ("",)
        families = [
            [f"{day} {clock}".strip() + zone for clock in _CLOCKS for zone in zones]
            for day in days + _UNAMBIGUOUS
        ]
    fitting = []
    for family in families:
        if fit := next((form for form in family if _parse(texts[:1], [form])[0] != NOT_A_TIME), None):
            fitting.append([fit, *(form for form in family if form != fit)])
    if not fitting:
        raise column.error(
            0,
            f"{quoted(texts[0])} is not a number, nor a date in an unambiguous form. Correct it, or give "
            "a strptime format such as '%d/%m/%y %H:%M:%S' with the `date_format` option.",
        )
    return fitting[0] if len(fitting) == 1 else _settle_order(column, texts, *fitting[:2])


def _settle_order(column: Column, texts: list[str], one: list[str], other: list[str]) -> list[str]:
    """A day after the 12th, anywhere in the log, shows whether the day or the month comes first."""
    each_day = list({text.partition(" ")[0]: text for text in texts}.values())
    readings = _parse(each_day, one), _parse(each_day, other)
    failures = [np.count_nonzero(reading == NOT_A_TIME) for reading in readings]
    if failures[0] == failures[1] == 0 and not np.array_equal(*readings):
        raise column.error(
            0,
            f"{quoted(texts[0])} could have the day or the month first. Say which with `dayfirst`.",
        )
    return one if failures[0] <= failures[1] else other


def _parse(texts: list[str], formats: Sequence[str]) -> np.ndarray:
    cells = np.array(texts, dtype=object)
    nanoseconds = np.full(len(cells), NOT_A_TIME)
    # pandas reads these words as the present moment, whatever the format.
    pending = (cells != "now") & (cells != "today")
    for form in formats:
        if not pending.any():
            break
        dates = pd.to_datetime(cells[pending], format=form, errors="coerce", utc=True)
        nanoseconds[pending] = as_nanoseconds(dates.tz_convert(None).to_numpy())
        pending &= nanoseconds == NOT_A_TIME
    return nanoseconds


def as_nanoseconds(dates: np.ndarray) -> np.ndarray:
    """Dates that 64 bits of nanoseconds cannot hold become `NOT_A_TIME`, and do not wrap around."""
    years = dates.astype("datetime64[Y]").astype(np.int64) + 1970
    in_range = ~np.isnat(dates) & (years > 1677) & (years < 2262)
    return np.where(in_range, dates, np.array("NaT", dates.dtype)).astype("datetime64[ns]").astype(np.int64)
