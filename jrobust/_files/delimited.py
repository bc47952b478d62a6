"""Reading the wanted columns of a CSV, TSV or space-separated file, with every row accounted for."""

import csv
import re
from array import array
from dataclasses import replace
from itertools import islice
from operator import itemgetter
from pathlib import Path

from .columns import Column, Columns, is_missing
from .decoding import read_lines
from .errors import LogError, quoted, warn
from .layout import Layout, find_layout, is_numeric, reader, split, starts_with_digit
from .matching import Request, Selection


def read_delimited(path: Path, request: Request, encoding: str | None, delimiter: str | None) -> Columns:
    lines, code_page_assumed = read_lines(path, encoding)
    layout = find_layout(lines, request, delimiter, str(path))
    hint = " The file is not UTF-8: if names look wrong, give the `encoding` option." * code_page_assumed
    selection = request.select(layout.headers, f"{path}, line {layout.line}", hint)
    positions = selection.positions()
    cells, numbers = _read_rows(lines, layout, selection, path)
    by_position = {j: cells[i :: len(positions)] for i, j in enumerate(positions)}

    headers = list(layout.headers)
    if numbers and _is_row_of_units({j: column[0] for j, column in by_position.items()}, selection.time):
        numbers.pop(0)
        for j, column in by_position.items():
            unit = column.pop(0).strip().strip("()[]")
            if not is_missing(unit) and unit not in ("-", headers[j].unit):
                # Two different units stay together, so that neither is taken for the whole truth.
                headers[j] = replace(
                    headers[j], unit=f"{headers[j].unit} or {unit}" if headers[j].unit else unit
                )
    if not numbers:
        raise LogError(f"{path}, line {layout.line}: no rows follow the header. Check the recording.")

    columns = {j: Column(headers[j], by_position[j], f"{path}, line", numbers) for j in positions}
    last = len(split(lines[-1], layout.delimiter)) - 1
    if numbers[-1] == len(lines) and last in columns:
        _refuse_cut_value(columns[last])
    return Columns.pick(columns, selection, layout.delimiter)


def _read_rows(lines: list[str], layout: Layout, selection: Selection, path: Path) -> tuple[list[str], array]:
    """The wanted cells, row after row, and the line on which each row starts."""
    rows = reader(islice(lines, layout.line, None), layout.delimiter)
    positions, time = selection.positions(), selection.time
    pick = itemgetter(*positions) if len(positions) > 1 else lambda row: (row[time],)
    cells, numbers, comments = [], array("q"), []
    n_headers = len(layout.headers)
    n_named = max(j for j, header in enumerate(layout.headers) if header.label or j in positions) + 1
    width, end = None, layout.line
    try:
        for row in rows:
            start, end = end + 1, layout.line + rows.line_num
            if end > start:
                _refuse_swallowed_rows(lines, start, end, layout, time, path)
            if row and row[0].startswith("#") and _is_comment(row, n_named, width, time, layout.delimiter):
                comments.append(start)
                continue
            if len(row) != width or not row[time].strip() or (len(row) > n_headers and any(row[n_headers:])):
                if not "".join(row).strip():
                    continue
                # The first row settles whether rows end with a delimiter, which the header need not share.
                fits = len(row) >= n_named and not "".join(row[n_headers:]).strip()
                if width is None and fits:
                    width = len(row)
                if len(row) != width or not fits:
                    raise _wrong_width(
                        row, width if width != len(row) else None, layout, f"{path}, line {start}"
                    )
            cells += pick(row)
            numbers.append(start)
    except csv.Error as error:
        raise LogError(f"{path}, line {end + 1}: {error}. Look for a quote that is never closed.") from None
    if comments:
        warn(f"{path}, line {comments[0]}: skipped a comment among the rows ({len(comments)} in all).")
    return cells, numbers


def _is_comment(row: list[str], n_named: int, width: int | None, time: int, delimiter: str) -> bool:
    """Of a row that starts with #, as `#N/A` and a label such as `# 3` do too."""
    if len(row) < n_named or (delimiter == " " and len(row) != width):
        return True
    return row[0].startswith("# ") and not starts_with_digit(row[time])


def _wrong_width(row: list[str], width: int | None, layout: Layout, place: str) -> LogError:
    width = width or len(layout.headers)
    count = f"the row has {len(row)} cell(s) where {width} are expected"
    if len(row) < width:
        label = layout.headers[min(len(row), len(layout.headers) - 1)].label
        return LogError(
            f"{place}, column {quoted(label)}: {count}. It may have been cut short. "
            "Complete it, with empty cells for missing values, or delete it."
        )
    return LogError(
        f"{place}, column {width + 1}: {count}. Look for two rows run together, "
        f"or for a value that contains {layout.delimiter!r} and needs quotes."
    )


def _refuse_swallowed_rows(
    lines: list[str], start: int, end: int, layout: Layout, time: int, path: Path
) -> None:
    """A cell may span lines, but a stray quote makes one cell of all the rows up to the next quote."""
    for number, line in enumerate(lines[start:end], start + 1):
        cells = split(line.replace('"', ""), layout.delimiter)
        if len(cells) >= max(time + 1, len(layout.headers) - 1) and starts_with_digit(cells[time]):
            column = len(split(lines[start - 1], layout.delimiter))
            raise LogError(
                f"{path}, line {start}, column {column}: a quote opens here and takes in the row on "
                f"line {number}. Close the quote or remove it."
            )


def _is_row_of_units(cells: dict[int, str], time: int) -> bool:
    if any(map(is_numeric, cells.values())) or all(map(is_missing, cells.values())):
        return False
    return not cells[time].strip() or not (is_missing(cells[time]) or re.search(r"\d", cells[time]))


def _refuse_cut_value(column: Column) -> None:
    """A logger that dies within the last value leaves a valid number, but a short one and no line end."""
    *earlier, last = (len(re.split("[.,]", cell.strip().lstrip("+-"))[-1]) for cell in column.cells[-50:])
    cell = column.cells[-1]
    has_point = [re.search("[.,]", other) is not None for other in column.cells[-50:] if other.strip()]
    if last == 0 and 0 in earlier:
        return
    earlier = [length for length in earlier if length]
    lost_point = last > 0 and all(has_point[:-1]) and not has_point[-1] and len(set(earlier)) == 1
    if len(earlier) >= 3 and (last < min(earlier) or lost_point) and (last == 0 or not is_missing(cell)):
        raise column.error(
            -1,
            f"the file ends without a line end, and {quoted(cell)} is shorter than the values above it, "
            "so it seems cut off. Delete the line, or end it with a line break if it is complete.",
        )
