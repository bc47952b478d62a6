"""Excel workbooks. A sheet becomes lines of text, since it has the same titles, units and typed-in numbers."""

import warnings
from collections.abc import Iterable
from dataclasses import replace
from datetime import datetime, timedelta
from typing import Any, BinaryIO

from ..channels.matching import Request
from ..errors import LogError, reading
from ..options import Options
from ..tables.columns import Table
from .delimited import text_table
from .layout import NoHeader

Sheets = dict[str, Iterable[Iterable[Any]]]


def workbook_tables(
    file: BinaryIO, name: str, request: Request, options: Options, is_xlsx: bool
) -> list[Table]:
    tables = []
    errors = []
    with reading(name, "Excel workbook"), warnings.catch_warnings():
        # They are about styles and extensions.
        warnings.filterwarnings("ignore", module="openpyxl")
        sheets = _xlsx_sheets(file) if is_xlsx else _xls_sheets(file)
        texts = {
            title: [_as_line(row, options.decimal) for row in sheets[title]] + [""]
            for title in _choose(list(sheets), options.sheet, name)
        }
    for title, lines in texts.items():
        try:
            table = text_table(
                lines, f"{name}, sheet {title!r}", request, replace(options, delimiter="\t"), is_sheet=True
            )
            tables.append(table.named(title) if len(texts) > 1 else table)
        except NoHeader as error:
            errors.append(error)
    if not tables:
        raise errors[0] if errors else LogError(f"{name}: the workbook has no sheet of cells.")
    # A sheet of notes or results may mention the channels too.
    return [table for table in tables if request.times(table.headers)] or tables


def _xlsx_sheets(file: BinaryIO) -> Sheets:
    """Row by row: pandas would fill the whole rectangle up to a stray cell in a far corner."""
    from openpyxl import load_workbook

    sheets = load_workbook(file, read_only=True, data_only=True, keep_links=False).worksheets
    for sheet in sheets:
        sheet.reset_dimensions()  # pyright: ignore[reportAttributeAccessIssue]
    return {sheet.title: sheet.iter_rows(values_only=True) for sheet in sheets}


def _xls_sheets(file: BinaryIO) -> Sheets:
    import pandas as pd

    frames = pd.read_excel(
        file, sheet_name=None, header=None, dtype=object, engine="calamine", na_filter=False
    )
    return {str(title): frame.itertuples(index=False) for title, frame in frames.items()}


def _choose(titles: list[str], sheet: str | int | None, name: str) -> list[str]:
    if sheet is None:
        return titles
    by_position = {str(position): title for position, title in enumerate(titles)}
    title = sheet if isinstance(sheet, str) and sheet in titles else by_position.get(str(sheet))
    if title is None:
        raise LogError(f"{name}: there is no sheet {sheet!r}. Set the `sheet` option to one of {titles}.")
    return [title]


def _as_line(row: Iterable[Any], decimal: str | None) -> str:
    return "\t".join("" if cell is None else _as_text(cell, decimal) for cell in row).rstrip("\t")


def _as_text(cell: Any, decimal: str | None) -> str:
    if isinstance(cell, timedelta):
        cell = cell.total_seconds()
    if isinstance(cell, float):
        return repr(cell).replace(".", decimal or ".")
    if isinstance(cell, datetime):
        return str(cell).removesuffix(" 00:00:00")
    text = " ".join(str(cell).split())
    return '"' + text.replace('"', '""') + '"' if '"' in text else text
