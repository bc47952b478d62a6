"""The chosen columns of a log, in the one form that every kind of source is brought to."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from .errors import LogError, quoted
from .headers import Header
from .matching import Selection

MISSING = frozenset({"", "na", "n/a", "#n/a", "#na", "<na>", "nan", "-nan", "nat", "null", "none"})


@dataclass(frozen=True)
class Column:
    """Cells that know where they came from."""

    header: Header
    cells: list[str] | np.ndarray
    # A place is the prefix, such as "log.csv, line", and the row's number.
    prefix: str
    numbers: Sequence[int] | np.ndarray
    # The time zone of cells that are datetime64, which are then in UTC.
    zone: Any = None

    def place(self, row: int) -> str:
        return f"{self.prefix} {self.numbers[row]}, column {quoted(self.header.label)}"

    def error(self, row: int, message: str) -> LogError:
        return LogError(f"{self.place(row)}: {message}")


@dataclass(frozen=True)
class Columns:
    time: Column
    date: Column | None
    channels: list[Column]
    delimiter: str | None = None

    @classmethod
    def pick(
        cls, columns: dict[int, Column], selection: Selection, delimiter: str | None = None
    ) -> "Columns":
        date = None if selection.date is None else columns[selection.date]
        return cls(columns[selection.time], date, [columns[j] for j in selection.channels], delimiter)


def is_missing(cell: str) -> bool:
    return cell.strip().casefold() in MISSING


def first(mask: np.ndarray | np.bool) -> int | None:
    """The first row where `mask` holds."""
    return int(mask.argmax()) if mask.any() else None
