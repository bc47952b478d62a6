"""Where the header of a text log is, and how its cells are separated."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import islice

from ..errors import LogError
from ..tables.headers import Header

LINES_SEARCHED = 1000


class NoHeader(LogError):
    """Of a workbook's sheet, this only means that the log is on another."""


@dataclass(frozen=True)
class Layout:
    # Of the header, counted from 1. Without a header, the number of lines above the rows.
    line: int
    delimiter: str
    headers: list[Header]
    has_header: bool = True


def filled(lines: list[str], start: int = 0) -> Iterator[tuple[int, str]]:
    """The lines that are not blank, with their numbers."""
    return (
        (number, line) for number, line in enumerate(islice(lines, start, None), start + 1) if line.strip()
    )
