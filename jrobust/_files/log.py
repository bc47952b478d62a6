"""Reading a rig's log into the arrays that a filter takes."""

import os
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any, Protocol

import numpy as np
from jaxtyping import Float

from .arrays import read_arrays
from .checks import check_gaps, check_scale, check_unit
from .columns import Columns
from .delimited import read_delimited
from .errors import LogError, LogWarning
from .matching import Channel, Names, Request, as_names, channels
from .numerals import Numerals, find_decimal_mark
from .time_axis import Origin, TimeOptions
from .times import holds_dates, read_times

if TYPE_CHECKING:
    import pandas as pd

    from .._model.records import Samples, Signal

__all__ = ["Log", "LogError", "LogWarning", "read_log"]


class NamedPlant(Protocol):
    @property
    def output_names(self) -> tuple[str, ...]: ...
    @property
    def input_names(self) -> tuple[str, ...]: ...
    @property
    def state_names(self) -> tuple[str, ...]: ...


@dataclass(frozen=True, eq=False)
class Log:
    """A log's columns as float64 arrays, in the plant's order.

    Attributes:
        ts: The time that the model sees: seconds since `origin`.
        ys: The outputs, with NaN where there is no reading.
        us: The inputs, or `None` if the plant has none.
        reference: The columns named by `reference`, with NaN in their gaps, or `None`.
        origin: Where `ts` is zero: a `Decimal` of seconds on the log's own clock, or a
            `pandas.Timestamp` if the log has dates. `read_log` takes it back as it is, or as its `str`.
        time_label: The header of the time column.
        stamps: The time of each row as the log has it, as numbers or as text.
        path: The file that was read, or `None` for a frame.
    """

    ts: Float[np.ndarray, " T"]
    ys: Float[np.ndarray, "T m"]
    us: Float[np.ndarray, "T k"] | None
    reference: Float[np.ndarray, "T r"] | None
    origin: Any
    time_label: str
    stamps: np.ndarray = field(repr=False)
    path: Path | None

    def samples(self) -> "Samples":
        """The log as separate measurements."""
        from .._model.records import Samples

        return Samples(self.ts, self.ys, self.us)

    def signal(self) -> "Signal":
        """The log as a continuous measurement, linear between its rows."""
        from .._model.records import Signal

        return Signal(self.ts, self.ys, self.us)


def read_log(
    source: "str | os.PathLike[str] | pd.DataFrame",
    plant: NamedPlant,
    *,
    time: str | Sequence[str] | None = None,
    outputs: Names | None = None,
    inputs: Names | None = None,
    reference: str | Sequence[str] | None = None,
    scale: Mapping[str, float] | None = None,
    missing: str | float | Sequence[str | float] = (),
    encoding: str | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    time_unit: str | None = None,
    origin: Origin | None = None,
    date_format: str | None = None,
    dayfirst: bool | None = None,
    timezone: str | None = None,
) -> Log:
    """Read a plant's outputs and inputs from a file or a frame.

    Plain seconds reach the model as they are. Unix time and dates are counted from the first row.

    Args:
        source: A text file with a header (CSV, TSV or separated by spaces), an `.npz` or `.mat` file,
            or a pandas frame, whose time may be its index.
        plant: Columns are matched with its `output_names` and `input_names`, whatever their case,
            spacing or unit.
        time: The time's column, or a pair of columns: the date and the time of day.
        outputs: The outputs' columns in the plant's order, or a mapping from some of its names to columns.
        inputs: Likewise for the inputs.
        reference: More columns to read, such as a true position.
        scale: Factors that bring columns to the model's units, by the name of the output, input or
            reference. A factor of 1 confirms that a unit is right.
        missing: Words or numbers that mean no reading, besides empty cells, `NA` and the like.
        encoding: The text encoding. Unicode and Windows-1252 need none.
        delimiter: The character between cells, or `"tab"`. A space means any run of blanks.
        decimal: `"."` or `","`. Stating it also allows the other mark between thousands.
        time_unit: `ns`, `us`, `ms`, `s`, `min`, `h` or `d`, in place of what the header says.
        origin: Where the model's time is zero: `"first"`, seconds on the log's clock, a date, or an
            earlier log's `origin`.
        date_format: A `strptime` format for the time column.
        dayfirst: Whether 01/02/2024 is in February. Needed only if the log does not show it.
        timezone: The zone of dates that state none, such as `"Europe/Berlin"`.

    Raises:
        LogError: The log is broken or ambiguous.
        OSError: The file cannot be opened.
    """
    if decimal not in (None, ".", ","):
        raise LogError(f"The `decimal` option must be '.' or ',', not {decimal!r}.")
    if len(as_names(time)) > 2:
        raise LogError("The `time` option names one column, or two: the date and the time of day.")
    request = Request(
        [Channel("time", name, name) for name in as_names(time)],
        channels("outputs", plant.output_names, outputs)
        + channels("inputs", plant.input_names, inputs)
        + [Channel("reference", name, name) for name in as_names(reference)],
    )
    factors = check_scale(scale or {}, request.channels)
    path = Path(source) if isinstance(source, str | os.PathLike) else None
    columns = _read_columns(source, path, request, encoding, delimiter)

    options = TimeOptions(time_unit, origin, date_format, dayfirst, timezone)
    numeric = columns.channels if holds_dates(columns.time, options) else [columns.time, *columns.channels]
    numerals = Numerals(decimal or find_decimal_mark(numeric, columns.delimiter), certain=bool(decimal))
    times = read_times(columns.time, columns.date, numerals, options)

    missing = [missing] if isinstance(missing, str) or not isinstance(missing, Iterable) else list(missing)
    angles = [plant.output_names[i] for i in getattr(plant, "angle_outputs", ())]
    read = {"outputs": [], "inputs": [], "reference": []}
    for channel, column in zip(request.channels, columns.channels):
        values = numerals.values(column, missing)
        check_gaps(channel, column, values)
        if channel.name not in factors:
            check_unit(channel.name, column, is_angle=channel.option == "outputs" and channel.name in angles)
        read[channel.option].append(values * factors.get(channel.name, 1.0))
    ys, us, truth = (np.stack(group, axis=1) if group else None for group in read.values())
    ys = np.empty((len(times.ts), 0)) if ys is None else ys
    return Log(times.ts, ys, us, truth, times.origin, times.label, times.stamps, path and path.resolve())


def _read_columns(
    source: Any, path: Path | None, request: Request, encoding: str | None, delimiter: str | None
) -> Columns:
    if path is None:
        from .frames import read_frame

        return read_frame(source, request)
    if path.suffix.lower() in (".npz", ".mat"):
        return read_arrays(path, request)
    return read_delimited(path, request, encoding, delimiter)
