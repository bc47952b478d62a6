"""What bare numbers in a time column may mean other than seconds. No such doubt passes in silence."""

import re
from dataclasses import replace

import numpy as np

from ..errors import quoted, warn
from ..tables.columns import Column, first
from .clock import EPOCH_SECONDS

_STATE_UNIT = "State the unit with the `time_unit` option"
_DAY = 86400
_YEAR = 365 * _DAY
# Unix time from 2001 to 2096.
_UNIX_SECONDS = (1e9, 4e9)
# The day counts of spreadsheets and of MATLAB's datenum, from 2000 to 2050.
_SERIAL_DATES = ((36526, 54789), (730486, 748749))
# The periods that people set on slow loggers, in minutes. Whole days count too.
_SLOW_PERIODS = np.array([1, 2, 3, 4, 5, 6, 10, 12, 15, 20, 30, 60, 120, 180, 240, 360, 480, 720])
# From this many rows on, a pattern is no accident.
_MANY_ROWS = 20

_HOUR = r"([01]\d|2[0-3])"
_SIXTY = r"([0-5]\d)"
_PACKED_DATE = re.compile(
    r"(19[7-9]\d|20\d\d)(0[1-9]|1[0-2])(0[1-9]|[12]\d|3[01])"
    rf"(?:{_HOUR}(?:{_SIXTY}(?:{_SIXTY}(?:[.,](\d+)|(\d{{3}}))?)?)?)?(?:[.,]0*)?"
)
_PACKED_TIME = re.compile(rf"([01]?\d|2[0-3]){_SIXTY}{_SIXTY}(?:[.,](\d*))?")


def evident_unit(column: Column, values: np.ndarray) -> str:
    """The unit of bare numbers: seconds, unless their size says otherwise."""
    start = abs(values[0])
    cell = quoted(column.cells[0])
    if start >= 1e10:
        sizes = {"ms": 1e3, "us": 1e6, "ns": 1e9}
        unit = next((unit for unit, size in sizes.items() if _is_unix(start / size)), None)
        if unit is None:
            raise column.error(0, f"{cell} is too large for seconds. {_STATE_UNIT}, or give `date_format`.")
        if unit != "ns":
            warn(
                f"{column.place(0)}: {cell} is read as Unix time in {unit}. {_STATE_UNIT} to confirm or change it."
            )
        return unit
    if start < EPOCH_SECONDS and "date" in column.header.key:
        raise column.error(
            0,
            f"{cell} is not a date. {_STATE_UNIT} (d for a spreadsheet's serial dates), or give `date_format`.",
        )
    if any(low <= start < high for low, high in _SERIAL_DATES):
        doubt = f"{cell} could be seconds or a serial date. {_STATE_UNIT} (s or d)."
        # Fractions of a day rarely stop at six decimals, and logged seconds rarely go on.
        if np.abs(values - values.round(6)).max() > 1e-8:
            raise column.error(0, doubt)
        warn(f"{column.place(0)}: {doubt} It is read as seconds.")
    elif _skips_like_a_clock(values):
        warn(
            f"{column.place(0)}: the numbers never end in 60 to 99, like the digits of a clock, but are read as "
            f"seconds. Give a `date_format` such as '%H%M', or confirm them with `time_unit`."
        )
    elif _is_too_slow(column, values):
        warn(
            f"{column.place(0)}: the column states no unit. It is read as seconds, so the rows are "
            f"{_usual_step(values):g} s apart and the log lasts {duration(np.ptp(values))}. {_STATE_UNIT} "
            "(ms or us, or s to confirm), or give `date_format` if these are the digits of a date."
        )
    return "s"


def _is_too_slow(column: Column, values: np.ndarray) -> bool:
    """Whether the steps look like those of a counter of milliseconds or microseconds."""
    step = _usual_step(values)
    if step < 2:
        return False
    days = np.arange(1, 32) * _DAY
    is_round = np.isclose(step, np.append(60 * _SLOW_PERIODS, days), rtol=0.005).any()
    if _is_unix(values[0]):
        return step >= 100 and not is_round
    if is_round and values[0] % step == 0 and values[0] / 100 <= step:
        return False
    jitters = len(values) >= _MANY_ROWS and (values % step).any()
    is_counter = not (values % 1).any() and ("stamp" in column.header.key or jitters or np.ptp(values) > _DAY)
    return bool(is_counter or step >= 100)


def _skips_like_a_clock(values: np.ndarray) -> bool:
    """Whether the numbers pass from 59 to 100, as do the digits of hhmm, or those before a fraction."""
    step = _usual_step(values)
    for fraction in (1, 100, 1000):
        digits = values // fraction
        is_telling = (digits[0] >= 100 or len(values) >= _MANY_ROWS) and step < 40 * fraction
        if is_telling and np.ptp(digits // 100) and (digits % 100 < 60).all():
            return True
    return False


def check_jumps(column: Column, ts: np.ndarray) -> None:
    steps = np.diff(ts)
    if (steps > _YEAR).any() and (
        row := first(steps > max(_YEAR, 1000 * steps[steps > 0].min()))
    ) is not None:
        warn(
            f"{column.place(row + 1)}: the time jumps by {duration(steps[row])}. "
            "If the clock was set here or the cell is wrong, split the log or correct it."
        )


def unpack_dates(column: Column) -> Column | None:
    """The column in ISO 8601, if all its numbers are the digits of dates, as in 2024013122."""
    if (matches := _match_all(_PACKED_DATE, column)) is None:
        return None
    texts = []
    for match in matches:
        year, month, day, hour, minute, second, fraction, milliseconds = match.groups("")
        clock = f" {hour}:{minute or '00'}:{second or '00'}" * bool(hour)
        texts.append(f"{year}-{month}-{day}{clock}.{fraction}{milliseconds}".rstrip("."))
    return replace(column, cells=texts)


def unpack_times_of_day(column: Column) -> Column | None:
    """Likewise for 123559, if the numbers give themselves away by never ending in 60 to 99."""
    if (matches := _match_all(_PACKED_TIME, column)) is None:
        return None
    values = np.array([float(match[0].replace(",", ".")) for match in matches])
    # At longer steps, seconds could have passed over those forty numbers.
    steps = np.diff(values)
    if not np.ptp(values // 100) or not ((steps > 0) & (steps < 40)).any():
        return None
    return replace(column, cells=["{}:{}:{}.{}".format(*match.groups("")).rstrip(".") for match in matches])


def _match_all(pattern: re.Pattern[str], column: Column) -> list[re.Match[str]] | None:
    matches = []
    for cell in column.cells:
        if (match := pattern.fullmatch(str(cell).strip())) is None:
            return None
        matches.append(match)
    return matches


def duration(seconds: float) -> str:
    units = (("years", _YEAR), ("days", _DAY), ("h", 3600), ("min", 60))
    name, size = next(((name, size) for name, size in units if seconds >= 3 * size), ("s", 1))
    return f"{seconds / size:.4g} {name}"


def _usual_step(values: np.ndarray) -> float:
    steps = np.diff(values)
    return float(np.median(steps[steps > 0])) if (steps > 0).any() else 0.0


def _is_unix(seconds: float) -> bool:
    return _UNIX_SECONDS[0] <= seconds < _UNIX_SECONDS[1]
