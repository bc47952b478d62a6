"""Finding the header line and the delimiter of a text log, by looking for the wanted names."""

import math
import re
from itertools import islice

from ..channels.matching import Request
from ..errors import LogError
from ..options import Options
from ..tables.headers import Header
from .cells import COMMENT_MARK, cell_at, is_numeric, looks_like_time, split, split_headers, starts_with_digit
from .headerless import layout_by_numbers
from .layout import LINES_SEARCHED, Layout, NoHeader, filled

_DELIMITERS = (",", ";", "\t", "|", " ")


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
    return layout_by_numbers(lines, request, options, delimiter, name, prefix)


def _by_names(lines: list[str], request: Request, delimiter: str | None) -> Layout | None:
    """The line with most of the wanted names. A title may have them too, so it is the last before the data."""
    best = None
    best_rank = (0.0, True, math.inf)
    times = []
    for number, line in islice(filled(lines), LINES_SEARCHED):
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
    words = [Header.parse(COMMENT_MARK.sub("", cell)) for cell in cells if not is_numeric(cell)]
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
