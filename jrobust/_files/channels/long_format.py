"""Logs with one reading to a row, in which a column says whose it is."""

import re
from dataclasses import replace

import numpy as np

from ..errors import warn
from ..tables.columns import Column, Table, is_missing
from .matching import Request

# A long table is narrow. A wide one with a misspelt name is not read whole just to find that out.
_MOST_COLUMNS = 16
_MOST_SENSORS = 5000
_NAMES_A_SENSOR = re.compile(".*(?:id|sensor|channel|anchor|beacon|node|tag|device|address)")


def split_by_sensor(table: Table, request: Request) -> dict[str, Table]:
    """A table for each sensor, by its name. There are none if the table is not long."""
    times = request.times(table.headers)
    positions = [j for j, header in enumerate(table.headers) if header.label]
    if not times or not 3 <= len(positions) <= _MOST_COLUMNS:
        return {}
    if table.lengths is not None:
        positions = [j for j in positions if table.lengths[j] == table.lengths[times[0]]]
    # Rows may end before a last column of notes.
    if len(positions) > 3 and table.headers[positions[-1]].is_note():
        positions.pop()
    columns = table.read(sorted({*positions, times[0]}), times[0])

    def split_by(j: int) -> dict[str, Table]:
        others = [column for k, column in columns.items() if k != j]
        return {name: _sensor(table, name, others, rows) for name, rows in _rows_by_name(columns[j]).items()}

    def wanted(sensors: dict[str, Table]) -> list[str]:
        return [
            n for n, s in sensors.items() if any(request.mentioned(c, s.headers) for c in request.channels)
        ]

    splits = [sensors for j in positions if j not in times and (sensors := split_by(j))]
    best = max(splits, key=lambda sensors: len(wanted(sensors)), default={})
    _warn_of_near_misses(list(best), wanted(best), table)
    return best if wanted(best) or any(header.is_value() for header in table.headers) else {}


def _warn_of_near_misses(names: list[str], wanted: list[str], table: Table) -> None:
    """Other sensors' rows are left out as other columns are, but a damaged name would lose a reading."""

    def letters(name: str) -> str:
        return "".join(filter(str.isalnum, name))

    known = {letters(name): name for name in wanted}
    for name in sorted(set(names) - set(wanted)):
        if letters(name) in known:
            warn(
                f"{table.name}: the rows of {name!r} are not used. Correct them if it is {known[letters(name)]!r}."
            )


def _rows_by_name(column: Column) -> dict[str, np.ndarray]:
    import pandas as pd

    names = pd.Series([text.removesuffix(".0") for text in column.texts()], dtype=object)
    distinct = names.unique()
    has_words = any(re.match(r"\W*[^\W\d]", name) and not is_missing(name) for name in distinct)
    if len(distinct) > _MOST_SENSORS or not (has_words or _NAMES_A_SENSOR.fullmatch(column.header.key)):
        return {}
    return {str(name): rows for name, rows in names.groupby(names).indices.items() if name}


def _sensor(table: Table, name: str, columns: list[Column], rows: np.ndarray) -> Table:
    units = [column for column in columns if column.header.key in ("unit", "units")]
    columns = [column for column in columns if column.header.key not in ("unit", "units")]
    stated = sorted({text for column in units for text in column.take(rows).texts() if not is_missing(text)})
    headers = [column.header for column in columns]
    for unit in stated[:2]:
        headers = [h if h.is_time() or h.may_be_time() or unit == "-" else h.with_unit(unit) for h in headers]

    def read(positions: list[int], time: int | None) -> dict[int, Column]:
        return {j: replace(columns[j].take(rows), header=sensor.headers[j]) for j in positions}

    sensor = replace(table, name=f"{table.name}, {name!r}", headers=headers, read=read, lengths=None).named(
        name
    )
    return sensor
