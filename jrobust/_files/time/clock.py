"""What numeric times and dates have in common."""

import re
from abc import ABC, abstractmethod
from dataclasses import dataclass
from datetime import date
from decimal import Context, Decimal, InvalidOperation
from typing import Any

import numpy as np
from jaxtyping import Float

from ..options import Options, Origin
from ..tables.columns import Column, is_missing

# Three years of seconds: no run is this long, so such a time counts from some epoch.
EPOCH_SECONDS = 10**8
# With a leap second.
LONGEST_DAY = 86401
# The caller's own decimal context could be too coarse for a nanosecond stamp.
EXACT = Context(prec=60)

_NUMBER = re.compile(r"[-+−]?(?:[\d\s.,']+(?:[eE][-+]?\d+)?|inf\w*)", re.IGNORECASE)
_DOTTED_DATE = re.compile(r"\d\d?\.\d\d?\.\d{2,4}|\d{4}\.\d\d?\.\d\d?")
_TIME_OF_DAY = re.compile(r"\d{1,2}:\d\d\S*(?: [AaPp][Mm])?")


@dataclass(frozen=True)
class Clock(ABC):
    """The time of each row, to all its digits, before an origin is chosen."""

    column: Column
    label: str
    stamps: np.ndarray
    # The seconds in one unit of the stamps, or None for dates.
    unit: Decimal | None
    # The columns and their unit, in words.
    description: str
    timezone: str | None

    @abstractmethod
    def start(self) -> tuple[Decimal, Origin]:
        """The first time, in seconds and as an origin."""

    @abstractmethod
    def since(self, origin: Origin) -> tuple[Float[np.ndarray, " T"], Any]:
        """The seconds since an origin, and that origin as a `Log` has it."""


def holds_dates(column: Column, options: Options) -> bool:
    if options.date_format is not None:
        return True
    if not isinstance(column.cells, list):
        return column.cells.dtype.kind == "M"
    cell = column.cells[0].strip()
    return not (is_missing(cell) or (_NUMBER.fullmatch(cell) and not _DOTTED_DATE.fullmatch(cell)))


def is_time_of_day(cell: object) -> bool:
    return _TIME_OF_DAY.fullmatch(str(cell).strip()) is not None


def origin_in_seconds(origin: Origin) -> Decimal | None:
    """The origin if it is a number, and `None` if it may be a date."""
    try:
        seconds = None if isinstance(origin, date | np.datetime64) else Decimal(str(origin))
    except InvalidOperation:
        return None
    return seconds if seconds is not None and seconds.is_finite() else None
