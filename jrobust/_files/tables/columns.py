"""Tables and their columns: the one form that every kind of source is brought to."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..errors import LogError, quoted
from .headers import Header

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

    def take(self, rows: np.ndarray) -> "Column":
        cells = (
            [self.cells[row] for row in rows.tolist()] if isinstance(self.cells, list) else self.cells[rows]
        )
        return replace(self, cells=cells, numbers=np.asarray(self.numbers)[rows])

    def texts(self) -> list[str]:
        return [str(cell).strip() for cell in self.cells]

    def gaps(self) -> np.ndarray:
        if isinstance(self.cells, list):
            return np.fromiter(map(is_missing, self.cells), bool, len(self.cells))
        return self.cells != self.cells


@dataclass(frozen=True)
class Table:
    """The headers of a source, whose cells are read once it is known which are wanted."""

    name: str
    headers: list[Header]
    # From the wanted positions, and that of the time if there is one, to their columns.
    read: Callable[[list[int], int | None], dict[int, Column]]
    # Where the header is, if that says more than the name.
    header_place: str = ""
    # Ends a message about a column that is not there.
    hint: str = ""
    delimiter: str | None = None
    # The numbers that stand beside the columns, such as a sampling rate.
    settings: tuple[tuple[Header, float], ...] = ()
    # The columns' lengths, where they may differ.
    lengths: Sequence[int] | None = None

    @property
    def place(self) -> str:
        return self.header_place or self.name

    def named(self, name: str) -> "Table":
        """As the table of one sensor: `x` answers to `name.x` and `x.name`, and its one value to `name`."""
        others = [h for h in self.headers if not (h.is_time() or h.may_be_time() or h.is_date())]
        values = [header for header in others if header.is_value()] or others
        sensor = Header.parse(name)

        def rename(header: Header) -> Header:
            if len(values) == 1 and header is values[0]:
                header = header.also(sensor.name, name).with_unit(sensor.unit or "")
            return header.also(f"{name}.{header.name}", f"{header.name}.{name}")

        return replace(self, headers=[rename(header) for header in self.headers])


def as_cells(values: np.ndarray) -> list[str] | np.ndarray:
    """Typed values as they are, and anything else as text, to be read like a text file's cells."""
    if values.dtype.kind not in "OSUT":
        return values
    return [as_text(cell) for cell in values.tolist()]


def as_text(cell: object) -> str:
    if not isinstance(cell, bytes):
        return str(cell)
    try:
        return cell.decode()
    except UnicodeDecodeError:
        return cell.decode("latin-1")


def is_missing(cell: str) -> bool:
    return cell.strip().casefold() in MISSING


def first(mask: np.ndarray | np.bool) -> int | None:
    """The first row where `mask` holds."""
    return int(mask.argmax()) if mask.any() else None
