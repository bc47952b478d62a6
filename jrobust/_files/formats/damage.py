"""Telling a damaged row of text from one that only leaves out an optional column."""

import re
from collections.abc import Sequence

from ..errors import LogError, quoted, warn
from ..tables.columns import Column, is_missing
from .cells import cell_at, is_numeric, split, starts_with_digit
from .layout import Layout


def check_widths(
    lines: list[str],
    numbers: Sequence[int],
    widths: Sequence[int],
    layout: Layout,
    n_required: int,
    prefix: str,
) -> None:
    """Of rows that all reach the wanted columns. The columns from `n_required` on are known to be optional."""
    n_named = count_named(layout)
    narrowest = min(widths)
    if narrowest >= n_required and (n_required < n_named or narrowest == max(widths)):
        return
    if narrowest >= n_named:
        # The first row settles whether rows end with a delimiter, which the header need not share.
        row = next(row for row, width in enumerate(widths) if width != widths[0])
        raise wrong_width(widths[row], widths[0], layout, f"{prefix} {numbers[row]}")
    place = f"{prefix} {numbers[widths.index(narrowest)]}"
    tails = [split(lines[n - 1], layout.delimiter)[narrowest:n_required] for n in numbers]
    n_numeric = sum(any(map(is_numeric, tail)) for tail in tails)
    has_text = any(map(any, tails))
    # Where most rows have a number, a row without one has lost a cell, and there is no telling which.
    if 2 * n_numeric > len(numbers) or (layout.delimiter == " " and not has_text):
        raise wrong_width(narrowest, len(layout.headers), layout, place)
    if n_numeric or not has_text:
        warn(
            f"{place}: the row ends before the column {quoted(layout.headers[narrowest].label)}, which is taken "
            "to be optional. If another cell is the missing one, complete the rows."
        )


def count_named(layout: Layout) -> int:
    return max((j + 1 for j, header in enumerate(layout.headers) if header.label), default=0)


def wrong_width(n_cells: int, width: int, layout: Layout, place: str) -> LogError:
    count = f"the row has {n_cells} cell(s) where {width} are expected"
    if n_cells < width:
        label = layout.headers[min(n_cells, len(layout.headers) - 1)].label
        return LogError(
            f"{place}, column {quoted(label)}: {count}. It may have been cut short. "
            "Complete it, with empty cells for missing values, or delete it."
        )
    return LogError(
        f"{place}, column {width + 1}: {count}. Look for two rows run together, "
        f"or for a value that contains {layout.delimiter!r} and needs quotes."
    )


def refuse_swallowed_rows(
    lines: list[str], start: int, end: int, layout: Layout, time: int, prefix: str
) -> None:
    """A cell may span lines, but a stray quote makes one cell of all the rows up to the next quote."""
    for number, line in enumerate(lines[start:end], start + 1):
        cells = split(line.replace('"', ""), layout.delimiter)
        if len(cells) >= len(layout.headers) - 1 and starts_with_digit(cell_at(cells, time)):
            column = len(split(lines[start - 1], layout.delimiter))
            raise LogError(
                f"{prefix} {start}, column {column}: a quote opens here and takes in the row on "
                f"line {number}. Close the quote or remove it."
            )


def refuse_cut_value(column: Column) -> None:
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
