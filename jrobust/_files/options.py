"""The options of `read_log` that may differ from one source to the next."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from datetime import date
from decimal import Decimal
from numbers import Real

import numpy as np

from .errors import LogError

Origin = str | float | Decimal | date | np.datetime64
ColumnNames = str | int | Sequence[str | int]

REPEATS = ("merge", "first", "last", "keep")


@dataclass(frozen=True)
class Options:
    time: ColumnNames | None
    rate: float | None
    repeats: str | None
    missing: str | float | Sequence[str | float]
    encoding: str | None
    delimiter: str | None
    decimal: str | None
    sheet: str | int | None
    time_unit: str | None
    origin: Origin | None
    date_format: str | None
    dayfirst: bool | None
    timezone: str | None

    def __post_init__(self) -> None:
        if self.decimal not in (None, ".", ","):
            raise LogError(f"The `decimal` option must be '.' or ',', not {self.decimal!r}.")
        if self.repeats not in (None, *REPEATS):
            raise LogError(f"The `repeats` option must be one of {REPEATS}, not {self.repeats!r}.")
        if len(as_list(self.time)) > 2 and self.date_format is None:
            raise LogError(
                "The `time` option names one column, or two that add up. For more, give a `date_format` "
                "with a space between the columns, such as '%Y %m %d %H'."
            )
        if self.rate is not None:
            rate = np.asarray(self.rate).item() if np.size(self.rate) == 1 else None
            if isinstance(rate, bool) or not isinstance(rate, Real) or not 0 < float(rate) < math.inf:
                raise LogError(f"The `rate` option must be a positive number of Hz, not {self.rate!r}.")
            if self.time is not None:
                raise LogError("The `rate` option is for a log without times. Give it or `time`, not both.")
            object.__setattr__(self, "rate", float(rate))
        # An iterator would be used up by the first column.
        object.__setattr__(self, "missing", as_list(self.missing))

    @property
    def missing_words(self) -> set[str]:
        return {str(word).strip().casefold() for word in as_list(self.missing)}


def as_list(given: object) -> list:
    """Of an option that takes one value or several."""
    if given is None:
        return []
    return list(given) if isinstance(given, Iterable) and not isinstance(given, str) else [given]
