"""Reading the wanted columns of a CSV, TSV or space-separated file, with every row accounted for."""

import csv
from array import array
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import islice
from operator import itemgetter

from ..channels.matching import Request
from ..errors import LogError, warn
from ..options import Options
from ..tables.columns import Column, Table
from .cells import cell_at, looks_like_time, reader, split, starts_with_digit
from .damage import check_widths, count_named, refuse_cut_value, refuse_swallowed_rows, wrong_width
from .header_search import find_layout
from .layout import Layout, filled
from .preamble import Preamble, read_preamble


def text_table(
    lines: list[str], name: str, request: Request, options: Options, hint: str = "", is_sheet: bool = False
) -> Table:
    """The rows of a sheet cannot be cut short, so they may have any length."""
    prefix = f"{name}, {'row' if is_sheet else 'line'}"
    layout = find_layout(lines, request, options, name, prefix)
    preamble = read_preamble(lines, layout, request, options)
    text = _Text(lines, layout, preamble, prefix, is_sheet)
    place = f"{prefix} {layout.line + (not layout.has_header)}"
    return Table(name, preamble.headers, text.read, place, hint, layout.delimiter, preamble.settings)


@dataclass(frozen=True)
class _Text:
    lines: list[str]
    layout: Layout
    preamble: Preamble
    prefix: str
    is_sheet: bool

    def read(self, positions: list[int], time: int | None) -> dict[int, Column]:
        n_wanted = positions[-1] + 1
        n_headers = len(self.layout.headers)
        pick = itemgetter(*positions) if len(positions) > 1 else lambda row: (row[positions[0]],)
        cells = []
        numbers = array("q")
        widths = array("i")
        for number, row in self._rows(n_wanted, time):
            is_long = len(row) > n_headers and not self.is_sheet and "".join(row[n_headers:]).strip()
            if is_long or len(row) < n_wanted:
                if not any(map(starts_with_digit, row)):
                    raise LogError(
                        f"{self.prefix} {number}: this line is not data. Delete it, or start it with #."
                    )
                raise wrong_width(len(row), n_headers, self.layout, f"{self.prefix} {number}")
            cells += pick(row)
            numbers.append(number)
            widths.append(len(row))
        if not numbers:
            raise LogError(
                f"{self.prefix} {self.layout.line}: no rows follow the header. Check the recording."
            )

        columns = {
            j: Column(self.preamble.headers[j], cells[i :: len(positions)], self.prefix, numbers)
            for i, j in enumerate(positions)
        }
        if not self.is_sheet:
            check_widths(
                self.lines, numbers, widths, self.layout, self._count_required(n_wanted), self.prefix
            )
            if numbers[-1] == len(self.lines) and widths[-1] - 1 in columns:
                refuse_cut_value(columns[widths[-1] - 1])
        return columns

    def _rows(self, n_wanted: int, time: int | None) -> Iterator[tuple[int, list[str]]]:
        """The rows of data, each with the line on which it starts."""
        rows = reader(islice(self.lines, self.preamble.length, None), self.layout.delimiter)
        anchor = time or 0
        n_required = n_wanted if self.is_sheet else self._count_required(n_wanted)
        comments = []
        repeated = []
        counted = []
        empty = []
        width = None
        end = self.preamble.length
        try:
            for row in rows:
                start = end + 1
                end = self.preamble.length + rows.line_num
                if end > start:
                    refuse_swallowed_rows(self.lines, start, end, self.layout, anchor, self.prefix)
                if self.is_sheet and row:
                    row += [""] * (n_wanted - len(row))
                if len(row) <= anchor or not row[anchor][:1].isdigit() or row[0][:1] == "#":
                    if not "".join(row).strip():
                        if time is None and self._is_empty_sample(row):
                            empty.append(start)
                        continue
                    if row[0].startswith("#") and self._is_comment(row, n_required, width, anchor):
                        comments.append(start)
                        continue
                    if time is not None and self._repeats_header(row, start, time):
                        repeated.append(start)
                        continue
                width = width or len(row)
                if empty:
                    yield from ((number, [""] * width) for number in empty)
                    counted += empty
                    empty.clear()
                yield start, row
        except csv.Error as error:
            raise LogError(
                f"{self.prefix} {end + 1}: {error}. Look for a quote that is never closed."
            ) from None
        self._report(comments, "skipped a comment among the rows")
        self._report(repeated, "skipped a repeated header among the rows")
        self._report(counted, "counted an empty row as a sample without values")

    def _report(self, numbers: list[int], what: str) -> None:
        if numbers:
            warn(f"{self.prefix} {numbers[0]}: {what} ({len(numbers)} in all).")

    def _count_required(self, n_wanted: int) -> int:
        """A row may end before the last columns if they hold notes, or a setting that was given once."""
        settings = {header.label for header, _ in self.preamble.settings}
        headers = self.layout.headers
        n_required = count_named(self.layout)
        while n_required > n_wanted and (
            headers[n_required - 1].is_note() or headers[n_required - 1].label in settings
        ):
            n_required -= 1
        return max(n_required, n_wanted)

    def _is_empty_sample(self, row: list[str]) -> bool:
        """Where the rows are counted for their time, one without values still counts."""
        return self.is_sheet or len(row) >= len(self.layout.headers) or len(self.layout.headers) == 1

    def _is_comment(self, row: list[str], n_required: int, width: int | None, time: int) -> bool:
        """Of a row that starts with #, as `#N/A` and a label such as `# 3` do too."""
        if len(row) < n_required or (self.layout.delimiter == " " and len(row) != width):
            return True
        return row[0].startswith("# ") and not starts_with_digit(row[time])

    def _repeats_header(self, row: list[str], number: int, time: int) -> bool:
        """Some loggers write their preamble again, with new values, before each block of rows."""
        titles, header_rows = self._heading
        if not titles or looks_like_time(cell_at(row, time)):
            return False
        return row[0].strip() in titles or self.lines[number - 1] in header_rows

    @cached_property
    def _heading(self) -> tuple[set[str], set[str]]:
        """The first cells of the lines above the header, and the lines from there to the data."""
        top = self.layout.line - self.layout.has_header
        titles = {cell_at(split(line, self.layout.delimiter), 0) for _, line in filled(self.lines[:top])}
        header_rows = set(self.lines[top : self.preamble.length])
        # A header that differs from the first is no repetition, whatever it starts with.
        titles -= {cell_at(split(line, self.layout.delimiter), 0) for line in header_rows}
        return titles - {""}, header_rows
