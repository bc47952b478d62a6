"""Splitting a line of text into cells, and telling at a glance what a cell holds."""

import csv
import re
from collections.abc import Iterable
from typing import Any

from ..tables.headers import Header

_NUMERIC = re.compile(r"\s*[-+−]?[.,]?\d[\d\s.,:/+\-eETZ]*")
_NUMBER_START = re.compile(r"\s*[-+−]?[.,]?\d")
# NumPy, MATLAB and ROS write the header as a comment. A lone "#" heads a column of row numbers.
COMMENT_MARK = re.compile(r"^ *+(?:[#%]++|//) *+(?=[^\s,;|])")


def reader(lines: Iterable[str], delimiter: str) -> Any:
    """A `csv.reader`, for which a space means any run of blanks."""
    if delimiter == " ":
        lines = (line.replace("\t", " ").strip() for line in lines)
    return csv.reader((line + "\n" for line in lines), delimiter=delimiter, skipinitialspace=True)


def split(line: str, delimiter: str) -> list[str]:
    try:
        return next(reader([line], delimiter))
    except csv.Error:
        return []


def split_headers(line: str, delimiter: str) -> list[Header]:
    labels = split(COMMENT_MARK.sub("", line), delimiter)
    if delimiter == " ":
        labels = " ".join(label.replace(" ", "\xa0") for label in labels)
        labels = re.sub(r" (?=[(\[])", "\xa0", labels).split(" ")
        labels = [label.replace("\xa0", " ") for label in labels]
    return [Header.parse(label) for label in labels]


def cell_at(cells: list[str], j: int) -> str:
    return cells[j].strip() if j < len(cells) else ""


def is_numeric(cell: str) -> bool:
    """Whether a cell looks like a number or a date in digits."""
    return _NUMERIC.fullmatch(cell) is not None


def starts_with_digit(cell: str) -> bool:
    return _NUMBER_START.match(cell) is not None


def looks_like_time(cell: str) -> bool:
    """True of a number and of `Jan 30 2024`, but not of `X0` or `float64`."""
    return starts_with_digit(cell) or sum(map(str.isdigit, cell)) > 2
