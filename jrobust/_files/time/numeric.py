"""Times that are numbers, in one column or in two."""

import re
from dataclasses import dataclass, replace
from decimal import Decimal

import numpy as np
from jaxtyping import Float

from ..errors import quoted
from ..options import Options, Origin
from ..tables.columns import Column, first
from ..tables.headers import Header, key
from ..tables.numerals import Numerals
from ..tables.units import seconds_in
from .clock import Clock, origin_in_seconds
from .plausibility import evident_unit

_NOT_UNITS = {"utc", "gmt", "unix", "epoch", "posix", "unixtime", "unit", "units"}


@dataclass(frozen=True)
class NumericClock(Clock):
    unit: Decimal
    values: Float[np.ndarray, " T"]

    def start(self) -> tuple[Decimal, Origin]:
        seconds = Decimal(self.stamps.item(0)) * self.unit
        return seconds, seconds

    def since(self, origin: Origin) -> tuple[Float[np.ndarray, " T"], Decimal]:
        if (seconds := origin_in_seconds(origin)) is None:
            from .calendar import unix_seconds

            seconds = unix_seconds(origin, self.column, self.timezone)
        values = self.values
        if seconds != 0:
            # Subtracting in decimal keeps the digits that a float64 of the whole stamp would lose.
            offset = seconds / self.unit
            values = np.fromiter(
                (float(Decimal(stamp) - offset) for stamp in self.stamps.tolist()), np.float64
            )
        # 1000 is exact in binary and 0.001 is not.
        ts = values * float(self.unit) if self.unit >= 1 else values / float(1 / self.unit)
        return ts, Decimal(f"{seconds:f}")


def read_numbers(
    column: Column, numerals: Numerals, options: Options, default: str | None = None
) -> NumericClock:
    """Without a `default`, the unit of bare numbers is judged by their size."""
    label = column.header.label
    name = options.time_unit or stated_unit(column)
    if isinstance(column.cells, np.ndarray) and column.cells.dtype.kind == "m":
        column = replace(column, cells=column.cells / np.timedelta64(1, "s"))
        label = column.header.name
        name = "s"
    values, texts = numerals.read(column)
    if (row := first(np.isnan(values))) is not None:
        remedy = (
            "Give `rate` in Hz if the log has none."
            if np.isnan(values).all()
            else "Fill it in, or delete the row."
        )
        raise column.error(row, f"the time is missing. {remedy}")
    name = name or default or evident_unit(column, values)
    if (unit := seconds_in(name)) is None:
        raise column.error(
            0,
            f"{quoted(name)} is not a known unit of time. Set the `time_unit` option to ns, us, ms, s, min, "
            "h or d, or give `rate` if the column only counts the samples.",
        )
    description = f"{quoted(label)} in {name}"
    # A unit from an option or from a row of units would be lost when the times are written back.
    is_stated = options.time_unit or column.header.unit
    if is_stated and unit != 1 and not seconds_in(Header.parse(label).time_unit() or ""):
        label = f"{label} ({name})"
    if texts is not None:
        stamps = np.array([text.strip() for text in texts], dtype=object)
    else:
        stamps = np.array(column.cells if np.asarray(column.cells).dtype.kind in "iu" else values)
    return NumericClock(column, label, stamps, unit, description, options.timezone, values)


def add_numbers(whole: NumericClock, part: NumericClock) -> NumericClock:
    """A time in two columns, such as seconds and nanoseconds, or weeks and seconds."""
    if part.unit > whole.unit:
        whole, part = part, whole
    overflows = np.abs(part.values) > float(whole.unit / part.unit)
    if part.unit == whole.unit or overflows.any() or (whole.values % 1).any():
        raise part.column.error(
            first(overflows) or 0,
            f"{part.description} is not a fraction to add to whole numbers of {whole.description}. Give its "
            "unit with the `time_unit` option, or name only one column with `time`.",
        )
    pairs = zip(whole.stamps.tolist(), part.stamps.tolist())
    texts = [f"{Decimal(a) * whole.unit + Decimal(str(b)) * part.unit:f}" for a, b in pairs]
    return replace(
        whole,
        column=replace(whole.column, cells=texts),
        label="time",
        stamps=np.array(texts, dtype=object),
        unit=Decimal(1),
        description=f"{whole.description} plus {part.description}",
        values=np.fromiter(map(float, texts), np.float64),
    )


def stated_unit(column: Column) -> str | None:
    words = re.split(r"[\s,]+", column.header.time_unit() or "")
    words = [word for word in words if word and key(word) not in _NOT_UNITS]
    return words[0] if words[1:2] == ["since"] else " ".join(words) or None
