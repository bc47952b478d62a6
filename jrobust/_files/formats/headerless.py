"""The layout of a text log in which none of the wanted names was found."""

import re
from itertools import islice

from ..channels.matching import Request
from ..errors import warn
from ..options import Options
from ..tables.columns import is_missing
from ..tables.headers import Header
from ..tables.units import is_unit
from .cells import cell_at, is_numeric, split, split_headers, starts_with_digit
from .layout import LINES_SEARCHED, Layout, NoHeader, filled

# Without names to go by, the marks that cannot be part of a number or a date come first.
_DELIMITERS_OF_NUMBERS = ("\t", ";", "|", ",", " ")


def layout_by_numbers(
    lines: list[str], request: Request, options: Options, delimiter: str | None, name: str, prefix: str
) -> Layout:
    if re.match(r'(?:<[?!h]|\[?\s*\{\s*(?:"|$)|\[$)', lines[0].strip()):
        raise NoHeader(
            f"{name}: this is JSON, XML or HTML, not a table. Read it with pandas, and pass the frame."
        )
    layout = _above_numbers(lines, request, delimiter, options.decimal)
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


def _above_numbers(lines: list[str], request: Request, delimiter: str | None, decimal: str | None) -> Layout:
    """The header is what stands above the first row of numbers, if anything does."""
    marks = [delimiter] if delimiter else [mark for mark in _DELIMITERS_OF_NUMBERS if mark != decimal]
    anchors = [c.position for c in request.time[-1:] or request.channels if c.position is not None]
    above: list[Layout] = []
    for number, line in islice(filled(lines), LINES_SEARCHED):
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
