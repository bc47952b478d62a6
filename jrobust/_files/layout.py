"""Finding the header line and the delimiter of a text log, by looking for the wanted names."""

import csv
import re
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

from .errors import LogError
from .headers import Header
from .matching import Request

_DELIMITERS = (",", ";", "\t", "|", " ")
_LINES_SEARCHED = 1000
_NUMERIC = re.compile(r"\s*[-+−]?[.,]?\d[\d\s.,:/+\-eETZ]*")


@dataclass(frozen=True)
class Layout:
    line: int  # of the header, counted from 1
    delimiter: str
    headers: list[Header]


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


def is_numeric(cell: str) -> bool:
    """Whether a cell looks like a number or a date in digits."""
    return _NUMERIC.fullmatch(cell) is not None


def starts_with_digit(cell: str) -> bool:
    return re.match(r"\s*[-+−]?[.,]?\d", cell) is not None


def find_layout(lines: list[str], request: Request, delimiter: str | None, name: str) -> Layout:
    if delimiter is None and (declared := re.fullmatch(r'"?sep=(.)"?', lines[0], re.IGNORECASE)):
        delimiter = declared[1]
    delimiter = "\t" if delimiter in ("tab", "\\t") else delimiter
    if delimiter is not None and (len(delimiter) != 1 or delimiter in '"\r\n'):
        raise LogError(f"{name}: the `delimiter` option must be one character or 'tab', not {delimiter!r}.")

    best, best_rank = None, (-1, False, 0)
    for number, line in enumerate(lines[:_LINES_SEARCHED], 1):
        if not line.strip():
            continue
        if best is not None:
            cells = split(line, best.delimiter)
            if best_rank[0] > len(request.channels) and _is_data(cells, best):
                break
            if all(is_numeric(cell) for cell in cells if cell):
                continue
        for mark in [delimiter] if delimiter else _DELIMITERS:
            layout = Layout(number, mark, _headers(line, mark))
            found = request.count_found(layout.headers)
            # A title may mention every name. The header is the last such line before the data.
            rank = (found, mark != " " and len(layout.headers) > 1, number if found else -number)
            if rank > best_rank:
                best, best_rank = layout, rank
    if best is None:
        raise LogError(f"{name}: the file is empty. Check that the recording or the export finished.")
    _refuse_data_above(lines, best, name)
    return best


def _headers(line: str, delimiter: str) -> list[Header]:
    # NumPy, MATLAB and ROS write the header as a comment. A lone "#" heads a column of row numbers.
    labels = split(re.sub(r"^ *(?:[#%]+|//) *(?=[^\s,;|])", "", line), delimiter)
    if delimiter == " ":
        labels = " ".join(label.replace(" ", "\xa0") for label in labels)
        labels = re.sub(r" (?=[(\[])", "\xa0", labels).split(" ")
        labels = [label.replace("\xa0", " ") for label in labels]
    return [Header.parse(label) for label in labels]


def _is_data(cells: list[str], layout: Layout) -> bool:
    return len(cells) >= max(2, len(layout.headers) - 1) and any(map(starts_with_digit, cells))


def _refuse_data_above(lines: list[str], layout: Layout, name: str) -> None:
    if all(is_numeric(header.label) for header in layout.headers if header.label):
        raise LogError(f"{name}, line {layout.line}: the file has no header. Add a line of column names.")
    for number, line in enumerate(lines[: layout.line - 1], 1):
        cells = split(line, layout.delimiter)
        if len(cells) != len(layout.headers) or line.lstrip().startswith(("#", "%")):
            continue
        numbers = sum(map(starts_with_digit, cells))
        if numbers > 1 and (starts_with_digit(cells[0]) or numbers > len(cells) / 2):
            raise LogError(
                f"{name}, line {number}: this looks like data, but the header is below it, on line "
                f"{layout.line}. Move the header up, or start this line with # if it is not data."
            )
