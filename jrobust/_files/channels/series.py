"""From a table to series: channels that share one time."""

from dataclasses import dataclass, replace

import numpy as np

from ..errors import LogError, quoted, warn
from ..options import Options
from ..tables.columns import Column, Table
from ..tables.headers import Header
from ..tables.numerals import Numerals, find_decimal_mark
from ..tables.units import seconds_in
from ..time.clock import Clock, holds_dates
from ..time.reading import read_clock
from .matching import Channel
from .selection import Selection, select
from .sharing import Share

# The settings with which instruments state the first time and the step, in place of a column.
_START_AND_STEP = (("start", "increment"), ("x0", "deltax"), ("t0", "tinc"), ("xzero", "xincrement"))


@dataclass(frozen=True)
class Series:
    name: str
    clock: Clock
    columns: dict[Channel, Column]
    numerals: Numerals
    options: Options
    # Where the time came from, in words.
    time_source: str

    def __str__(self) -> str:
        used = [f"time from {self.time_source}"]
        for channel, column in self.columns.items():
            role = {"variances": "variance of ", "reference": "reference "}.get(channel.option, "")
            used.append(f"{role}{channel.name} from {quoted(column.header.label)}")
        return f"{self.name}: {', '.join(used)}"


def read_series(share: Share) -> list[Series]:
    table = share.table
    options = share.options
    spacing = _stated_spacing(table)
    selections = select(
        table, share.request, share.channels, needs_time=spacing is None and options.rate is None
    )
    positions = sorted(set().union(*(selection.positions() for selection in selections)))
    is_timed = options.rate is None and selections[0].time
    columns = table.read(positions, selections[0].time[-1] if is_timed else None)
    series = []
    for selection in selections:
        own = {j: columns[j] for j in (*selection.time, *selection.positions())}
        _check_lengths(list(own.values()), table)
        if len(selections) > 1 and options.rate is None:
            # The sensors that have fewer rows leave the rest empty.
            rows = np.flatnonzero(~np.logical_and.reduce([column.gaps() for column in own.values()]))
            own = {j: column.take(rows) for j, column in own.items()} if len(rows) else own
        series.append(_one_series(table, selection, own, options, spacing))
    return series


def _one_series(
    table: Table,
    selection: Selection,
    columns: dict[int, Column],
    options: Options,
    spacing: tuple[float, float] | None,
) -> Series:
    channels = {channel: columns[j] for channel, j in selection.channels.items()}
    time = [columns[j] for j in selection.time]
    numeric = [column for column in time if not holds_dates(column, options)] + list(channels.values())
    mark = options.decimal or find_decimal_mark(numeric, table.delimiter)
    numerals = Numerals(mark, certain=bool(options.decimal))

    template = next(iter(columns.values()))
    counts = np.arange(len(template.cells))
    is_blank = not time or (time[-1].take(counts[:1]).gaps()[0] and time[-1].gaps().all())
    is_count = not is_blank and time[-1].header.counts_samples()
    if is_count and (options.rate or spacing):
        counts = numerals.values(time[-1])
    if options.rate is not None:
        if not (is_blank or is_count):
            warn(f"{time[-1].place(0)}: the log's own time is ignored, since the `rate` option is given.")
        seconds = counts / options.rate
        time_source = "the given rate"
    elif spacing is not None and (is_blank or is_count):
        seconds = spacing[0] + counts * spacing[1]
        time_source = "the stated start and increment"
    else:
        date = None if selection.date is None else columns[selection.date]
        clock = read_clock(time, date, numerals, options)
        return Series(table.name, clock, channels, numerals, options, clock.description)
    made = replace(template, header=Header("t", "t", "s"), cells=seconds)
    clock = read_clock([made], None, numerals, replace(options, time_unit=None, date_format=None))
    return Series(table.name, clock, channels, numerals, options, time_source)


def _stated_spacing(table: Table) -> tuple[float, float] | None:
    """The first time and the step, in seconds."""
    sizes = [(header.key, number, seconds_in(header.unit or "s")) for header, number in table.settings]
    seconds = {name: number * float(size) for name, number, size in sizes if size}
    for start, step in _START_AND_STEP:
        if start in seconds and seconds.get(step, 0) > 0:
            return seconds[start], seconds[step]
    return None


def _check_lengths(columns: list[Column], table: Table) -> None:
    leading, *others = columns
    if len(leading.cells) == 0:
        raise LogError(f"{table.name}, column {quoted(leading.header.label)}: there are no rows.")
    for column in others:
        if len(column.cells) != len(leading.cells):
            raise LogError(
                f"{table.name}, column {quoted(column.header.label)}: it has {len(column.cells)} rows and "
                f"{quoted(leading.header.label)} has {len(leading.cells)}. "
                "Save one value for each time, with NaN where there is none."
            )
