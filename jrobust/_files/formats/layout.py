"""Finding the header line and the delimiter of a text log, by looking for the wanted names."""

import math
import re
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import islice

from ..columns import is_missing
from ..errors import LogError, warn
from ..headers import Header
from ..matching import Request
from ..options import Options
from ..units import is_unit
from .cells import cell_at, is_numeric, looks_like_time, split, split_headers, starts_with_digit

_DELIMITERS = (",", ";", "\t", "|", " ")
# Without names to go by, the marks that cannot be part of a number or a date come first.
_DELIMITERS_OF_NUMBERS = ("\t", ";", "|", ",", " ")
_LINES_SEARCHED = 1000


class NoHeader(LogError):
    """Of a workbook's sheet, this only means that the log is on another."""


@dataclass(frozen=True)
class Layout:
    # Of the header, counted from 1. Without a header, the number of lines above the rows.
    line: int
    delimiter: str
    headers: list[Header]
    has_header: bool = True


def find_layout(lines: list[str], request: Request, options: Options, name: str, prefix: str) -> Layout:
    """`prefix` starts a place, as in "log.csv, line"."""
    delimiter = options.delimiter
    if delimiter is None and (declared := re.fullmatch(r'"?sep=(.)"?', lines[0], re.IGNORECASE)):
        delimiter = declared[1]
    delimiter = "\t" if delimiter in ("tab", "\\t") else delimiter
    if delimiter is not None and (len(delimiter) != 1 or delimiter in '"\r\n'):
        raise LogError(f"{name}: the `delimiter` option must be one character or 'tab', not {delimiter!r}.")
    if next(filled(lines), None) is None:
        raise NoHeader(f"{name}: the file is empty. Check that the recording or the export finished.")

    if layout := _by_names(lines, request, delimiter):
        _refuse_data_above(lines, layout, request, prefix)
        return layout
    if re.match(r'(?:<[?!h]|\[?\s*\{\s*(?:"|$)|\[$)', lines[0].strip()):
        raise NoHeader(
            f"{name}: this is JSON, XML or HTML, not a table. Read it with pandas, and pass the frame."
        )
    layout = _by_numbers(lines, request, delimiter, options.decimal)
    if layout.has_header:
        return layout
    is_time_placed = options.rate is not None or any(channel.position is not None for channel in request.time)
    if not (is_time_placed and all(channel.column for channel in request.channels)):
        raise NoHeader(
            f"{prefix} {layout.line + 1}: the file has no header. Add a line of names, or give every column by "
            f"its position from 0 to {len(layout.headers) - 1}, as in `time=0, outputs=[1]`. "
            "Without a time, give `rate`."
        )
    _check_first_row(lines, layout, prefix)
    return layout


def _check_first_row(lines: list[str], layout: Layout, prefix: str) -> None:
    """Without a header, nothing but its look marks where the data begin."""
    top, *below = (split(line, layout.delimiter) for _, line in islice(filled(lines, layout.line), 2))
    if top == [header.label for header in layout.headers] and below and "." in "".join(below[0]):
        warn(f"{prefix} {layout.line + 1}: this is read as data. Delete it if it only numbers the columns.")
    for number, line in filled(lines[: layout.line]):
        cells = split(line, layout.delimiter)
        if len(cells) == len(top) and any(map(is_numeric, cells)) and not line.startswith(("# ", "%")):
            warn(
                f"{prefix} {number}: this is skipped as a title. Correct it if it is data, or start it with '# '."
            )
            return


def filled(lines: list[str], start: int = 0) -> Iterator[tuple[int, str]]:
    """The lines that are not blank, with their numbers."""
    return (
        (number, line) for number, line in enumerate(islice(lines, start, None), start + 1) if line.strip()
    )


def _by_names(lines: list[str], request: Request, delimiter: str | None) -> Layout | None:
    """The line with most of the wanted names. A title may have them too, so it is the last before the data."""
    best = None
    best_rank = (0.0, True, math.inf)
    times = []
    for number, line in islice(filled(lines), _LINES_SEARCHED):
        if best is not None:
            cells = split(line, best.delimiter)
            is_row = len(cells) >= max(2, len(best.headers) - 1) and any(map(starts_with_digit, cells))
            is_timed = bool(times) and _is_timed_row(cells, best, times[0], request)
            if (is_row or is_timed) and best_rank[0] >= len(request.channels) + 1:
                break
            if is_timed and best_rank[0] > 1:
                best_rank = (*best_rank[:2], math.inf)
            if is_timed or all(is_numeric(cell) for cell in cells if cell):
                continue
        elif is_numeric(re.sub('[;|"]', " ", line)):
            continue
        for mark in [delimiter] if delimiter else _DELIMITERS:
            headers = split_headers(line, mark)
            rank = (_count_found(request, headers), mark != " " and len(headers) > 1, number)
            if rank > best_rank:
                best = Layout(number, mark, headers)
                best_rank = rank
                times = request.times(headers)
    return best


def _is_timed_row(cells: list[str], layout: Layout, time: int, request: Request) -> bool:
    """A row of a long log has a wanted name in it, and must not pass for a header."""
    words = [Header.parse(cell) for cell in cells if not is_numeric(cell)]
    is_alike = len(words) < len(cells) == len(layout.headers) and not any(
        is_numeric(h.label) for h in layout.headers
    )
    return (is_alike or starts_with_digit(cell_at(cells, time))) and not request.times(words)


def _count_found(request: Request, headers: list[Header]) -> float:
    """A name that is only possibly the time's counts half."""
    headers = [header for header in headers if header.label]
    found = sum(bool(request.mentioned(channel, headers)) for channel in request.channels)
    if times := request.times(headers):
        return found + (0.5 if not request.time and headers[times[0]].may_be_time() else 1)
    return found


def _by_numbers(lines: list[str], request: Request, delimiter: str | None, decimal: str | None) -> Layout:
    """With no name found, the header is what stands above the first row of numbers, if anything does."""
    marks = [delimiter] if delimiter else [mark for mark in _DELIMITERS_OF_NUMBERS if mark != decimal]
    anchors = [c.position for c in request.time[-1:] or request.channels if c.position is not None]
    above: list[Layout] = []
    for number, line in islice(filled(lines), _LINES_SEARCHED):
        mark = next((mark for mark in marks if mark in line.strip()), marks[0])
        cells = split(line, mark)
        if _is_row(cells, anchors, is_timed=bool(request.time)) and not line.lstrip().startswith(("#", "%")):
            break
        above.append(Layout(number, mark, split_headers(line, mark)))
    else:
        return max(above, key=lambda layout: layout.delimiter != " " and len(layout.headers) > 1)

    found = Layout(number - 1, mark, [Header.parse(str(j)) for j in range(len(cells))], has_header=False)
    width = len(cells) - (cells[-1] == "")
    # Upwards, past any row of units.
    for earlier in reversed(above):
        headers = split_headers(lines[earlier.line - 1], mark)
        if len(headers) < width or any(is_numeric(header.label) for header in headers):
            break
        found = Layout(earlier.line, mark, headers)
        if not any(is_unit(header.label) for header in headers):
            break
    return found


def _is_row(cells: list[str], anchors: list[int], is_timed: bool) -> bool:
    if not anchors:
        return bool(cells) and (is_numeric(cells[0]) or 2 * sum(map(is_numeric, cells)) > len(cells))
    if is_timed:
        return starts_with_digit(cell_at(cells, anchors[0]))
    return max(anchors) < len(cells) and all(is_numeric(cells[j]) or is_missing(cells[j]) for j in anchors)


def _refuse_data_above(lines: list[str], layout: Layout, request: Request, prefix: str) -> None:
    time = next(iter(request.times(layout.headers)), 0)
    for number, line in filled(lines[: layout.line - 1]):
        cells = split(line, layout.delimiter)
        if len(cells) != len(layout.headers) or line.lstrip().startswith(("#", "%")):
            continue
        # A row of settings, one for each channel, has its name where the data have their time.
        numbers = sum(map(starts_with_digit, cells))
        if (
            numbers > 1
            and looks_like_time(cells[time])
            and (starts_with_digit(cells[0]) or numbers > len(cells) / 2)
        ):
            raise LogError(
                f"{prefix} {number}: this looks like data, but the header is below it, on line "
                f"{layout.line}. Move the header up, or start this line with # if it is not data."
            )
