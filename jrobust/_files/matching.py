"""Deciding which column holds the time and each of the plant's channels."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

from .errors import LogError, quoted
from .headers import Header, key

Names = str | Sequence[str] | Mapping[str, str]


@dataclass(frozen=True)
class Channel:
    """A column that is looked for. `option` is the argument of `read_log` that can name it."""

    option: str
    name: str
    column: str | None = None

    @cached_property
    def wanted(self) -> Header:
        return Header.parse(self.name if self.column is None else self.column)


def channels(option: str, names: Sequence[str], given: Names | None) -> list[Channel]:
    """The plant's outputs or inputs, each with the column that the user gave for it, if any."""
    if isinstance(given, Mapping):
        if unknown := [name for name in given if name not in names]:
            raise LogError(f"The plant has no {quoted(unknown[0])} among its {option}: {list(names)}.")
        return [Channel(option, name, str(given[name]) if name in given else None) for name in names]
    if given is None:
        return [Channel(option, name) for name in names]
    columns = as_names(given)
    if len(columns) != len(names):
        raise LogError(
            f"The `{option}` option names {len(columns)} column(s), but the plant has {len(names)}: "
            f"{list(names)}. Name one column for each, in that order."
        )
    return [Channel(option, name, column) for name, column in zip(names, columns)]


def as_names(given: str | Sequence[str] | None) -> list[str]:
    if given is None:
        return []
    return [str(given)] if isinstance(given, str | int) else [str(name) for name in given]


@dataclass(frozen=True)
class Selection:
    """Positions among a log's columns. `date` is there when the day may have a column of its own."""

    time: int
    date: int | None
    channels: list[int]

    def positions(self) -> list[int]:
        return sorted({self.time, *self.channels} | (set() if self.date is None else {self.date}))


@dataclass(frozen=True)
class Request:
    """The columns to look for. `time` is empty, one column, or a date's column and a clock's."""

    time: list[Channel]
    channels: list[Channel]

    def count_found(self, headers: Sequence[Header]) -> int:
        found = sum(any(h.answers_to(channel.wanted) for h in headers) for channel in self.channels)
        if self.time:
            return found + any(header.answers_to(self.time[-1].wanted) for header in headers)
        return found + any(header.is_time() or header.is_date() for header in headers)

    def select(self, headers: Sequence[Header], place: str, hint: str = "") -> Selection:
        """`place` starts any message, and `hint` ends one about a missing column."""

        def only(found: list[int], what: str, option: str) -> int:
            if len(found) == 1:
                return found[0]
            if found:
                both = " and ".join(f"{j + 1} ({quoted(headers[j].label)})" for j in found)
                raise LogError(
                    f"{place}: columns {both} match {what}. "
                    f"Give the exact header with the `{option}` option, or rename one."
                )
            labels = ", ".join(quoted(header.label) for header in headers[:40]) or "none"
            raise LogError(
                f"{place}: no column matches {what}. The columns are {labels}. "
                f"Name the right one with the `{option}` option.{hint}"
            )

        def find(channel: Channel) -> int:
            what = f"{quoted(channel.wanted.label)} (one of the {channel.option})"
            if channel.option in ("time", "reference"):
                what = quoted(channel.wanted.label)
            return only(self._candidates(channel, headers), what, channel.option)

        chosen = [find(channel) for channel in self.channels]
        if self.time:
            time, date = find(self.time[-1]), find(self.time[0]) if len(self.time) == 2 else None
        else:
            free = [j for j in range(len(headers)) if j not in chosen]
            dates = [j for j in free if headers[j].is_date()]
            times = [j for j in free if headers[j].is_time()]
            time = only(times or dates, "the time (t, time, timestamp, date)", "time")
            date = dates[0] if times and len(dates) == 1 else None
        self._refuse_shared_columns(chosen, time, headers, place)
        return Selection(time, date, chosen)

    def _candidates(self, channel: Channel, headers: Sequence[Header]) -> list[int]:
        wanted = channel.wanted
        exact = [j for j, header in enumerate(headers) if header.label == wanted.label]
        if exact and channel.column is not None:
            return exact
        found = [j for j, header in enumerate(headers) if header.answers_to(wanted)]
        if channel.column is not None and wanted.unit is not None:
            found = [j for j in found if key(headers[j].unit or "") == key(wanted.unit)]
        # Where case tells two wanted names apart, as in v and V or t and T, each keeps its own column.
        others = {"t"} | {other.wanted.name for other in self.time + self.channels}
        others.discard(wanted.name)
        found = [j for j in found if j in exact or headers[j].name not in others]
        # Likewise for names that differ only in what looks like a unit, as in v(left) and v(right).
        labels = {other.wanted.label for other in self.channels} - {wanted.label}
        return [j for j in found if headers[j].label not in labels]

    def _refuse_shared_columns(
        self, chosen: list[int], time: int, headers: Sequence[Header], place: str
    ) -> None:
        owners = {time: "the time"}
        for channel, j in zip(self.channels, chosen):
            if channel.option == "reference":
                continue
            if j in owners:
                raise LogError(
                    f"{place}: column {quoted(headers[j].label)} would serve as both {owners[j]} and "
                    f"{quoted(channel.name)}. Give each its own column with the `{channel.option}` option."
                )
            owners[j] = quoted(channel.name)
