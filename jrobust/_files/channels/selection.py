"""Choosing a table's columns: one for each channel, and the time that goes with it."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, field

from ..errors import LogError, quoted
from ..tables.columns import Table
from ..tables.headers import Header
from .matching import Channel, Request, listed

_TIME = "the time (t, time, timestamp, date)"
_TELLS_RATE = re.compile(r".*(?:rate|freq|interval|period|increment|sampletime).*|fs|dt|ts")


@dataclass(frozen=True)
class Selection:
    """The positions of channels that share a time, which takes no column, one or several."""

    time: tuple[int, ...]
    # A column of dates beside a time that the user has not named. It may or may not belong to it.
    date: int | None
    channels: dict[Channel, int] = field(default_factory=dict)

    def positions(self) -> set[int]:
        return {*self.time, *self.channels.values()} | (set() if self.date is None else {self.date})


def select(table: Table, request: Request, channels: list[Channel], needs_time: bool) -> list[Selection]:
    """One selection for each time in use."""

    def find(channel: Channel) -> int:
        return _only(request.candidates(channel, table.headers), str(channel), channel.option, table)

    chosen = {channel: find(channel) for channel in channels}
    free = [j for j in range(len(table.headers)) if j not in chosen.values()]
    dates = [j for j in free if table.headers[j].is_date()]
    if request.time:
        *coarse, fine = request.time
        times = request.candidates(fine, table.headers)
        leading = tuple(map(find, coarse))
    else:
        leading, times = _unnamed_time(table.headers, free, request)

    outputs = {channel.name: j for channel, j in chosen.items() if channel.option == "outputs"}
    selections: dict[tuple[int, ...], Selection] = {}
    for channel, j in chosen.items():
        nearest = _nearest(times, outputs[channel.name] if channel.option == "variances" else j, table)
        if needs_time or request.time or len(nearest) == 1:
            time = (*leading, _only(nearest, str(request.time[-1]) if request.time else _TIME, "time", table))
        else:
            time = ()
        date = (
            dates[0] if len(dates) == len(time) == 1 and not request.time and dates[0] not in time else None
        )
        selections.setdefault(time, Selection(time, date)).channels[channel] = j
    _refuse_shared_columns(chosen, [j for time in selections for j in time], table)
    return list(selections.values()) or [Selection((*leading, _only(times, _TIME, "time", table)), None)]


def no_match(what: str, option: str, tables: Sequence[Table], hint: str = "") -> LogError:
    place = tables[0].place if len(tables) == 1 else " and ".join(table.name for table in tables)
    headers = [header for table in tables for header in table.headers]
    remedy = f"Name the right one with the `{option}` option"
    if option == "time":
        remedy += ", or give `rate` in Hz if the log has no times"
        told = [(h, number) for h, number in tables[0].settings if _TELLS_RATE.fullmatch(h.key)]
        remedy += "".join(f". It states {header.label} = {number!r}" for header, number in told[:2])
    hints = "".join(dict.fromkeys(table.hint for table in tables))
    return LogError(f"{place}: no column matches {what}. {listed(headers)} {remedy}.{hints}{hint}")


def _only(found: list[int], what: str, option: str, table: Table) -> int:
    if not found:
        raise no_match(what, option, [table])
    if len(found) > 1:
        both = " and ".join(f"{j + 1} ({quoted(table.headers[j].label)})" for j in found[:10])
        raise LogError(
            f"{table.place}: columns {both} match {what}. "
            f"Give the exact header with the `{option}` option, or rename one."
        )
    return found[0]


def _unnamed_time(
    headers: list[Header], free: list[int], request: Request
) -> tuple[tuple[int, ...], list[int]]:
    """The column of whole seconds, if their fraction has its own, and the candidates for the time."""
    times = [free[i] for i in request.times([headers[j] for j in free])]
    by_label = {headers[j].label_key: j for j in free}
    for label, fraction in by_label.items():
        if match := re.fullmatch("(.*?)(?:nano|n|u)(secs?)", label):
            whole = by_label.get(match[1] + match[2])
            if whole is not None and set(times) <= {whole, fraction}:
                return (whole,), [fraction]
    return (), times


def _nearest(times: list[int], j: int, table: Table) -> list[int]:
    """Where sensors bring their own times, those that may be column j's."""
    headers = table.headers
    if len(times) < 2:
        return times
    if len({headers[time].label for time in times}) == 1 and times[0] < j:
        return [max(time for time in times if time < j)]
    groups = [headers[time].group for time in times if headers[j].group.startswith(headers[time].group)]
    around = [time for time in times if not groups or headers[time].group == max(groups, key=len)]
    if table.lengths is not None:
        return [time for time in around if table.lengths[time] == table.lengths[j]] or around
    return around


def _refuse_shared_columns(chosen: dict[Channel, int], times: list[int], table: Table) -> None:
    owners = dict.fromkeys(times, "the time")
    for channel, j in chosen.items():
        if channel.option in ("reference", "variances"):
            continue
        if j in owners:
            raise LogError(
                f"{table.place}: column {quoted(table.headers[j].label)} would serve as both {owners[j]} and "
                f"{quoted(channel.name)}. Give each its own column with the `{channel.option}` option."
            )
        owners[j] = quoted(channel.name)
