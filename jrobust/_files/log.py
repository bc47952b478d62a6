"""Reading a rig's log into the arrays that a filter takes."""

import os
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, field, fields, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any, Protocol, TypeAlias

import numpy as np
from jaxtyping import Bool, Float

from .assembly import assemble
from .checks import check_scale
from .errors import LogError, LogWarning, naming_memory, quoted
from .formats.sources import open_tables
from .matching import Channel, Names, channels
from .merging import fill_inputs
from .options import ColumnNames, Options, Origin
from .series import Series, read_series
from .sharing import request_for, share_out
from .time.plausibility import duration

if TYPE_CHECKING:
    import pandas as pd

    from .._model.records import Samples, Signal

__all__ = ["Log", "LogError", "LogWarning", "read_log"]

Source: TypeAlias = "str | os.PathLike[str] | pd.DataFrame"


class NamedPlant(Protocol):
    @property
    def output_names(self) -> tuple[str, ...]: ...
    @property
    def input_names(self) -> tuple[str, ...]: ...
    @property
    def state_names(self) -> tuple[str, ...]: ...


@dataclass(frozen=True, eq=False)
class Log:
    """A log's columns as float64 arrays, in the plant's order. Printing it tells what was understood.

    Attributes:
        ts: The time that the model sees: seconds since `origin`.
        ys: The outputs, with NaN where there is no reading.
        us: The inputs, or `None` if the plant has none. At another sensor's rows, an input has its last value.
        reference: The columns named by `reference`, with NaN in their gaps, or `None`.
        origin: Where `ts` is zero: a `Decimal` of seconds on the log's own clock, or a
            `pandas.Timestamp` if the log has dates. `read_log` takes it back as it is, or as its `str`.
        time_label: The header of the time column.
        stamps: The time of each row as the log has it, as numbers or as text.
        path: The file that was read, or `None` for a frame. Of several, the first.
        R: The variance of each reading, if `variances` was given.
    """

    ts: Float[np.ndarray, " T"]
    ys: Float[np.ndarray, "T m"]
    us: Float[np.ndarray, "T k"] | None
    reference: Float[np.ndarray, "T r"] | None
    origin: Any
    time_label: str
    stamps: np.ndarray = field(repr=False)
    path: Path | None
    R: Float[np.ndarray, "T m"] | None = None
    _paths: tuple[Path, ...] = field(default=(), repr=False)
    _columns: tuple[str, ...] = field(default=(), repr=False)
    # The rows in which each input was logged, if there are others.
    _logged: Bool[np.ndarray, "T k"] | None = field(default=None, repr=False)

    def samples(self) -> "Samples":
        """The log as separate measurements."""
        from .._model.records import Samples

        if self.R is not None:
            raise ValueError("`Samples` takes no variances yet. They are in `log.R`.")
        return Samples(self.ts, self.ys, self.us)

    def signal(self) -> "Signal":
        """The log as a continuous measurement, linear between its rows."""
        from .._model.records import Signal

        if self.R is not None:
            raise ValueError(
                "A `Signal` has no use for the variance of a sample. Use `samples()`, or no `variances`."
            )
        return Signal(self.ts, self.ys, self.us)

    def __str__(self) -> str:
        steps = np.diff(np.unique(self.ts))
        summary = f"{len(self.ts):,} row{'s' * (len(self.ts) > 1)} over {duration(np.ptp(self.ts))}"
        if len(steps):
            summary += f", at {1 / steps.mean():.4g} Hz"
            if steps.max() > 1.5 * steps.min():
                summary += f" on average, with steps from {duration(steps.min())} to {duration(steps.max())}"
        return "\n  ".join([summary, *self._columns])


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
    variance_columns, constants = _split_variances(variances, plant.output_names)

    def wanted(headers: Any = None) -> list[Channel]:
        found = channels("outputs", plant.output_names, outputs, headers)
        found += channels("inputs", plant.input_names, inputs, headers)
        found += channels("reference", None, reference, headers)
        varying = [name for name in plant.output_names if variances is not None and name not in constants]
        return found + channels("variances", varying, variance_columns, headers)

    with naming_memory(" and ".join(map(str, paths)) or "DataFrame"), ExitStack() as files:
        sources = [
            (open_tables(entry, request_for(wanted(), own), own, files, len(entries) > 1), own)
            for entry, own in entries
        ]
        chosen = wanted([header for tables, _ in sources for table in tables for header in table.headers])
        factors = check_scale(scale or {}, chosen)
        series = [one for share in share_out(sources, chosen) for one in read_series(share)]
        angles = [plant.output_names[i] for i in getattr(plant, "angle_outputs", ())]
        found = assemble(series, origin, factors, angles)

        def matrix(option: str) -> np.ndarray | None:
            columns = [found.values[channel] for channel in chosen if channel.option == option]
            return np.stack(columns, axis=1) if columns else None

        ys = matrix("outputs")
        us = matrix("inputs")
        logged = None if us is None or not np.isnan(us).any() else ~np.isnan(us)
        R = None
        if variances is not None:
            known = constants | {c.name: found.values[c] for c in chosen if c.option == "variances"}
            R = np.stack(
                [np.broadcast_to(known[name], found.ts.shape) for name in plant.output_names], axis=1
            )
        return Log(
            ts=found.ts,
            ys=np.empty((len(found.ts), 0)) if ys is None else ys,
            us=us if us is None or logged is None else fill_inputs(found.ts, us, logged, "forward"),
            reference=matrix("reference"),
            origin=found.origin,
            time_label=found.time_label,
            stamps=found.stamps,
            path=paths[0].resolve() if paths else None,
            R=R,
            _paths=tuple(path.resolve() for path in paths),
            _columns=tuple(map(_describe, series)),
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


def _split_variances(variances: Any, outputs: Sequence[str]) -> tuple[Any, dict[str, float]]:
    """Those that name columns, and those that are numbers."""
    if not isinstance(variances, Mapping):
        return variances, {}
    if set(variances) != set(outputs):
        raise LogError(
            f"The `variances` option replaces the filter's R, so it needs a column or a number for each of the "
            f"outputs {list(outputs)}. It has {list(variances)}."
        )
    constants = {name: float(given) for name, given in variances.items() if not isinstance(given, str)}
    if wrong := [name for name, number in constants.items() if not 0 < number < np.inf]:
        raise LogError(f"The `variances` option needs a positive number for {quoted(wrong[0])}.")
    return {name: given for name, given in variances.items() if name not in constants}, constants


def _describe(series: Series) -> str:
    used = [f"time from {series.time_source}"]
    for channel, column in series.columns.items():
        role = {"variances": "variance of ", "reference": "reference "}.get(channel.option, "")
        used.append(f"{role}{channel.name} from {quoted(column.header.label)}")
    return f"{series.name}: {', '.join(used)}"
