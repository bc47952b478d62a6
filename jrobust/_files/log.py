"""Reading a rig's log into the arrays that a filter takes."""

import os
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack
from dataclasses import fields, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np

from .assembly import assemble
from .channels.matching import Names
from .channels.series import read_series
from .channels.sharing import request_for, share_out
from .channels.wanted import NamedPlant, Wanted
from .checks import check_scale
from .errors import LogError, LogWarning, naming_memory, quoted
from .formats.sources import open_tables
from .merging import fill_inputs
from .options import ColumnNames, Options, Origin
from .result import Log

if TYPE_CHECKING:
    import pandas as pd

__all__ = ["Log", "LogError", "LogWarning", "read_log"]

Source: TypeAlias = "str | os.PathLike[str] | pd.DataFrame"


def read_log(
    source: "Source | Sequence[Source | tuple[Source, Mapping[str, Any]]]",
    plant: NamedPlant,
    *,
    time: ColumnNames | None = None,
    rate: float | None = None,
    repeats: str | None = None,
    outputs: Names | None = None,
    inputs: Names | None = None,
    reference: ColumnNames | None = None,
    variances: str | Sequence[str] | Mapping[str, str | float] | None = None,
    scale: Mapping[str, float] | None = None,
    missing: str | float | Sequence[str | float] = (),
    encoding: str | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    sheet: str | int | None = None,
    time_unit: str | None = None,
    origin: Origin | None = None,
    date_format: str | None = None,
    dayfirst: bool | None = None,
    timezone: str | None = None,
) -> Log:
    """Read a plant's outputs and inputs from a file or a frame.

    Plain seconds reach the model as they are. Unix time and dates are counted from the first row.

    Args:
        source: A file of text (CSV, TSV or separated by spaces), Excel, NumPy, MATLAB, HDF5, Parquet or
            Feather, which may be compressed; or a pandas frame, whose time may be its index. A list of
            them is merged by time, and an entry `(source, {"time_unit": "us"})` has options of its own.
        plant: Columns are matched with its `output_names` and `input_names`, whatever their case,
            spacing or unit.
        time: The time's column, or two that add up, such as a date and a time of day, or seconds and
            nanoseconds. Here and below, a column may be given by its position, counted from 0.
        rate: The sampling rate in Hz, for a log without times.
        repeats: What becomes of rows that share a time: `"merge"` them into one, take the `"first"` or the
            `"last"`, or `"keep"` them all. By default they are refused.
        outputs: The outputs' columns in the plant's order, or a mapping from some of its names to columns.
            In the list, the name of a matrix stands for all its columns.
        inputs: Likewise for the inputs.
        reference: More columns to read, such as a true position.
        variances: For each output, the column with the variance of its readings. A mapping may give a
            number for an output that has no such column.
        scale: Factors that bring columns to the model's units, by the name of the output, input or
            reference. A factor of 1 confirms that a unit is right.
        missing: Words or numbers that mean no reading, besides empty cells, `NA` and the like.
        encoding: The text encoding. Unicode and Windows-1252 need none.
        delimiter: The character between cells, or `"tab"`. A space means any run of blanks.
        decimal: `"."` or `","`. Stating it also allows the other mark between thousands.
        sheet: A workbook's sheet, by name or position. By default, those that have the plant's columns.
        time_unit: `ns`, `us`, `ms`, `s`, `min`, `h` or `d`, in place of what the header says.
        origin: Where the model's time is zero: `"first"`, seconds on the log's clock, a date, or an
            earlier log's `origin`.
        date_format: A `strptime` format for the time column.
        dayfirst: Whether 01/02/2024 is in February. Needed only if the log does not show it.
        timezone: The zone of dates that state none, such as `"Europe/Berlin"`.

    Raises:
        LogError: The log is broken or ambiguous.
        OSError: The file cannot be opened.
        MemoryError: The log does not fit. This error names the file, and is a `LogError` too.
    """
    options = Options(
        time=time,
        rate=rate,
        repeats=repeats,
        missing=missing,
        encoding=encoding,
        delimiter=delimiter,
        decimal=decimal,
        sheet=sheet,
        time_unit=time_unit,
        origin=origin,
        date_format=date_format,
        dayfirst=dayfirst,
        timezone=timezone,
    )
    entries = _entries(source, options)
    paths = [Path(entry) for entry, _ in entries if isinstance(entry, str | os.PathLike)]
    wanted = Wanted(plant, outputs, inputs, reference, variances)
    with naming_memory(" and ".join(map(str, paths)) or "DataFrame"), ExitStack() as files:
        sources = []
        for entry, own in entries:
            request = request_for(wanted.channels(), own)
            sources.append((open_tables(entry, request, own, files, len(entries) > 1), own))
        channels = wanted.channels([h for tables, _ in sources for table in tables for h in table.headers])
        factors = check_scale(scale or {}, channels)
        series = [one for share in share_out(sources, channels) for one in read_series(share)]
        angles = [plant.output_names[i] for i in getattr(plant, "angle_outputs", ())]
        found = assemble(series, channels, origin, factors, angles)

        ys = found.matrix("outputs")
        us = found.matrix("inputs")
        logged = None if us is None or not np.isnan(us).any() else ~np.isnan(us)
        return Log(
            ts=found.ts,
            ys=np.empty((len(found.ts), 0)) if ys is None else ys,
            us=us if us is None or logged is None else fill_inputs(found.ts, us, logged, "forward"),
            reference=found.matrix("reference"),
            origin=found.origin,
            time_label=found.time_label,
            stamps=found.stamps,
            path=paths[0].resolve() if paths else None,
            R=wanted.R(found.matrix("variances"), len(found.ts)),
            _paths=tuple(path.resolve() for path in paths),
            _columns=tuple(map(str, series)),
            _logged=logged,
        )


def _entries(source: Any, options: Options) -> list[tuple[Any, Options]]:
    """Each source with its options."""

    def has_options(entry: Any) -> bool:
        return isinstance(entry, tuple | list) and len(entry) == 2 and isinstance(entry[1], Mapping)

    is_several = isinstance(source, list | tuple | Iterator) and not has_options(source)
    entries = [entry if has_options(entry) else (entry, {}) for entry in (source if is_several else [source])]
    if not entries:
        raise LogError("The list of logs is empty.")
    names = [option.name for option in fields(Options)]
    if unknown := [name for _, own in entries for name in own if name not in names]:
        raise LogError(f"{quoted(unknown[0])} is not an option of one source. Those are {', '.join(names)}.")
    return [(entry, replace(options, **own)) for entry, own in entries]
