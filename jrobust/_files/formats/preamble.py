"""What the lines around a header say: units, and settings such as the sampling interval."""

import re
from dataclasses import dataclass, replace
from itertools import islice

from ..channels.matching import Channel, Request
from ..options import Options
from ..tables.columns import is_missing
from ..tables.headers import Header
from ..tables.units import is_unit, seconds_in
from .cells import COMMENT_MARK, cell_at, is_numeric, looks_like_time, split
from .layout import Layout, filled

_MOST_HEADER_ROWS = 20
_LONGEST_SETTING = 200
_NUMBER = re.compile(r"([-+]?(?:\d+[.,]?\d*|[.,]\d+)(?:[eE][-+]?\d+)?) ?([^\W\d]*)")
_ASSIGNMENT = re.compile(r"([^=:]+)[=:](.+)")
_TIME_UNIT = re.compile("(?:time|x|horizontal)units?(?:label)?")
_CHANNEL_UNITS = re.compile("(?:y|vertical)?units?(?:label)?")
# A rule, or the name of a type.
_NO_UNIT = re.compile(r"[-=_*+: ]*|(?:u?int|float|double|single|real|long|bool|str)\w*", re.IGNORECASE)


@dataclass(frozen=True)
class Preamble:
    # The headers, with the units that other rows give them.
    headers: list[Header]
    # How many lines lie above the first row of data.
    length: int
    settings: tuple[tuple[Header, float], ...]


def read_preamble(lines: list[str], layout: Layout, request: Request, options: Options) -> Preamble:
    headers = list(layout.headers)
    times = _positions(request.time, request, headers) if request.time else request.times(headers)
    used = [*times, *_positions(request.channels, request, headers)]
    rows, length = _header_rows(lines, layout, used, times, options.missing_words)
    above = filled(lines[: layout.line - layout.has_header])
    named = [_as_setting(line, layout.delimiter) for _, line in above]
    headers = _with_units_above(_with_units_below(headers, rows, used), named, times)

    first_row = next((split(line, layout.delimiter) for _, line in filled(lines, length)), [])
    # pandas leaves the header of an unnamed index empty.
    if not (request.times(headers) or headers[0].label) and re.search(r"\d[-:.]\d", cell_at(first_row, 0)):
        headers[0] = Header("index", "index", holds_time=True)

    # Oscilloscopes put settings in the header, as `t0 = 0`, or in columns with one value at their top.
    named += [_as_setting(header.label, "\t") for header in headers if "=" in header.label]
    tops = [*rows, first_row] if any(header.counts_samples() for header in headers) else rows
    named += [(header, [cell]) for row in tops for header, cell in zip(layout.headers, row) if cell]
    return Preamble(headers, length, tuple(filter(None, (_as_number(*setting) for setting in named))))


def _positions(channels: list[Channel], request: Request, headers: list[Header]) -> list[int]:
    return [j for c in channels for j in request.mentioned(c, headers) or request.candidates(c, headers)]


def _header_rows(
    lines: list[str], layout: Layout, used: list[int], times: list[int], missing: set[str]
) -> tuple[list[list[str]], int]:
    """The rows between the header and the data, and the number of the last."""
    rows = []
    last = layout.line
    for number, line in islice(filled(lines, layout.line), _MOST_HEADER_ROWS * layout.has_header):
        cells = [cell.strip() for cell in split(COMMENT_MARK.sub("", line), layout.delimiter)]
        is_comment = line.lstrip().startswith(("# ", "% ", "//"))
        if times and not any(cells):
            continue
        if _has_data(cells, layout, used, times, missing):
            break
        fits = len(cells) == len(layout.headers)
        if layout.delimiter == " " and not fits and any(map(is_unit, cells)) and not is_comment:
            break
        has_units = any(is_unit(cell_at(cells, j)) for j in used)
        if (
            (fits and has_units)
            if is_comment
            else (has_units or (last == layout.line and len(cells) > max(used)))
        ):
            rows.append(cells)
        last = number
    return rows, last


def _has_data(cells: list[str], layout: Layout, used: list[int], times: list[int], missing: set[str]) -> bool:
    texts = [cell_at(cells, j) for j in used]
    if any(is_numeric(text) or text.casefold() in {*missing, "true", "false"} - {""} for text in texts):
        return True
    if (
        not used
        or all(map(is_missing, cells))
        or (all(map(is_missing, texts)) and any(map(is_numeric, cells)))
    ):
        return True
    if times:
        return any(looks_like_time(cell := cell_at(cells, j)) or (cell and is_missing(cell)) for j in times)
    # Without a time, to skip a bad row would shift all the others.
    has_units = any(map(is_unit, texts)) or any(Header("", "", cell).counts_samples() for cell in cells)
    return any(map(is_numeric, cells)) and not has_units


def _with_units_below(headers: list[Header], rows: list[list[str]], used: list[int]) -> list[Header]:
    """Of several rows, that with most known units has the units. Others describe, or say how it was averaged."""
    rows = [[cell.strip("()[]") for cell in row] for row in rows]
    rows = [row for row in rows if not all(_NO_UNIT.fullmatch(cell_at(row, j)) for j in used)]
    units = max(rows, key=lambda row: sum(is_unit(cell_at(row, j)) for j in used), default=[])
    return [
        header if is_missing(unit := cell_at(units, j)) or unit == "-" else header.with_unit(unit)
        for j, header in enumerate(headers)
    ]


def _with_units_above(
    headers: list[Header], named: list[tuple[Header, list[str]]], times: list[int]
) -> list[Header]:
    """Lines such as `Time unit: ms`, and `Units` with a cell above each column."""
    headers = list(headers)
    for name, cells in named:
        if _TIME_UNIT.fullmatch(name.key) and seconds_in(cell_at(cells, 0)):
            units = {j: cells[0] for j in times if not headers[j].time_unit()}
        elif _CHANNEL_UNITS.fullmatch(name.key):
            units = {
                j: cell
                for j, cell in enumerate(cells[: len(headers) - 1], 1)
                if j not in times and is_unit(cell)
            }
        else:
            continue
        for j, unit in units.items():
            headers[j] = replace(headers[j], unit=headers[j].unit or unit)
    return headers


def _as_setting(line: str, delimiter: str) -> tuple[Header, list[str]]:
    name, *cells = [cell.strip() for cell in split(COMMENT_MARK.sub("", line), delimiter)] or [""]
    text = " ".join([name, *cells]).strip() if delimiter == " " else name
    if (delimiter == " " or not any(cells)) and (match := _ASSIGNMENT.fullmatch(text)):
        return Header.parse(match[1]), [match[2].strip()]
    return Header.parse(name.rstrip(":=")), cells


def _as_number(name: Header, cells: list[str]) -> tuple[Header, float] | None:
    """A setting that is one number, or the same for every channel."""
    values = list(dict.fromkeys(cell for cell in cells if cell))
    text = " ".join(values)
    if len(text) > _LONGEST_SETTING or (match := _NUMBER.fullmatch(text)) is None:
        return None
    return name.with_unit(match[2]), float(match[1].replace(",", "."))
