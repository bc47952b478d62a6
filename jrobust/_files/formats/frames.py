"""pandas frames, and the Parquet and Feather files that hold them."""

from dataclasses import replace
from typing import Any, BinaryIO

import numpy as np
import pandas as pd

from ..errors import LogError
from ..tables.columns import Column, Table, as_cells
from ..tables.headers import Header


def load_arrow(file: BinaryIO, is_parquet: bool) -> pd.DataFrame:
    from pyarrow import feather, parquet, types

    table = parquet.read_table(file) if is_parquet else feather.read_table(file)
    metadata = table.schema.metadata
    while any(types.is_struct(field.type) for field in table.schema):
        table = table.flatten()
    return table.replace_schema_metadata(metadata).to_pandas()


def frame_table(frame: Any, name: str) -> Table:
    if not isinstance(frame, pd.DataFrame):
        raise TypeError(f"A log is a path, a pandas DataFrame or a list of them, not {type(frame).__name__}.")
    headers, series = frame_columns(frame)

    def read(positions: list[int], time: int | None) -> dict[int, Column]:
        rows = np.arange(len(frame))
        if time is not None:
            rows = rows[frame.notna().to_numpy().any(axis=1) | series[time].notna().to_numpy()]
        if len(rows) == 0:
            raise LogError(f"{name}: there are no rows.")
        return {j: _column(headers[j], series[j].iloc[rows], f"{name}, row", rows + 1) for j in positions}

    return Table(name, headers, read)


def frame_columns(frame: Any, group: str = "") -> tuple[list[Header], list[Any]]:
    """The columns and then the index. A column of vectors `y` gives `y1`, `y2` and so on."""
    headers = []
    series = []
    for label, column in frame.items():
        header = Header.parse(_label(label), group=group)
        parts = _components(column)
        headers += [header.column(i + 1) for i in range(len(parts))] or [header]
        series += parts or [column]
    for level, name in enumerate(frame.index.names):
        index = pd.Series(frame.index.get_level_values(level))
        header = Header.parse("index" if name is None else _label(name), group=group)
        if header in headers and index.equals(series[headers.index(header)].reset_index(drop=True)):
            continue
        # Unnamed integers only number the rows.
        holds_time = index.dtype.kind in "mM" or (name is None and index.dtype.kind == "f")
        series.append(index)
        headers.append(replace(header, holds_time=holds_time))
    return headers, series


def _components(column: Any) -> list[Any]:
    """Of a column whose cells are vectors of one length, and none of any other."""
    vectors = column.dropna() if column.dtype == object else []
    if not len(vectors) or not all(
        isinstance(cell, list | tuple | np.ndarray) and np.iterable(cell) for cell in vectors
    ):
        return []
    lengths = set(map(len, vectors))
    if len(lengths) > 1:
        return []
    return [column.map(lambda cell, i=i: cell[i], na_action="ignore") for i in range(lengths.pop())]


def _label(label: Any) -> str:
    if isinstance(label, tuple):
        return f"{label[0]} ({', '.join(map(str, label[1:]))})"
    return str(label)


def _column(header: Header, series: Any, prefix: str, numbers: np.ndarray) -> Column:
    return Column(header, as_cells(as_array(series)), prefix, numbers, getattr(series.dtype, "tz", None))


def as_array(series: Any) -> np.ndarray:
    """Dates that have a zone come in UTC."""
    if getattr(series.dtype, "tz", None) is not None:
        return series.dt.tz_convert(None).to_numpy()
    if isinstance(series.dtype, np.dtype) and series.dtype.kind != "O":
        return series.to_numpy()
    if series.dtype.kind in "iufb":
        has_gaps = series.isna().any()
        return series.to_numpy(np.float64, na_value=np.nan) if has_gaps else np.asarray(series.tolist())
    return series.astype(object).to_numpy(na_value="")
