"""Reading the wanted columns of a pandas frame."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from .arrays import as_cells
from .columns import Column, Columns
from .errors import LogError
from .headers import Header
from .matching import Request


def read_frame(frame: Any, request: Request) -> Columns:
    if not isinstance(frame, pd.DataFrame):
        raise TypeError(f"A log is a path or a pandas DataFrame, not {type(frame).__name__}.")
    series = [frame.iloc[:, j] for j in range(frame.shape[1])]
    headers = [Header.parse(_label(label)) for label in frame.columns]
    filled = frame.notna().to_numpy().any(axis=1)
    for level, name in enumerate(frame.index.names):
        index = pd.Series(frame.index.get_level_values(level))
        header = Header.parse("index" if name is None else _label(name))
        if header in headers and index.equals(series[headers.index(header)].reset_index(drop=True)):
            continue
        # Unnamed integers only number the rows.
        holds_time = index.dtype.kind in "mM" or (name is None and index.dtype.kind == "f")
        series.append(index)
        headers.append(replace(header, holds_time=holds_time))

    selection = request.select(headers, "DataFrame")
    rows = np.flatnonzero(filled | series[selection.time].notna().to_numpy())
    if len(rows) == 0:
        raise LogError("DataFrame: there are no rows.")
    columns = {j: _column(headers[j], series[j].iloc[rows], rows + 1) for j in selection.positions()}
    return Columns.pick(columns, selection)


def _label(label: Any) -> str:
    if isinstance(label, tuple):
        return f"{label[0]} ({', '.join(map(str, label[1:]))})"
    return str(label)


def _column(header: Header, series: Any, numbers: np.ndarray) -> Column:
    zone = getattr(series.dtype, "tz", None)
    if zone is not None:
        values = series.dt.tz_convert(None).to_numpy()
    elif isinstance(series.dtype, np.dtype) and series.dtype.kind != "O":
        values = series.to_numpy()
    elif series.dtype.kind in "iufb":
        has_gaps = series.isna().any()
        values = series.to_numpy(np.float64, na_value=np.nan) if has_gaps else np.asarray(series.tolist())
    else:
        values = series.astype(object).to_numpy(na_value="")
    return Column(header, as_cells(values), "DataFrame, row", numbers, zone)
