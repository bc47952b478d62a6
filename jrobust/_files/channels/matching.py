"""The channels that are looked for, and the headers that answer to them."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import count, takewhile

from ..errors import LogError, quoted
from ..options import ColumnNames, as_list
from ..tables.headers import Header, key

Names = ColumnNames | Mapping[str, str | int]


@dataclass(frozen=True)
class Channel:
    """A column that is looked for. `option` is the argument of `read_log` that can name it."""

    option: str
    name: str
    column: str | None = None
    # The name that the user gave for the column, or for the matrix that it is part of.
    given: str | None = None

    @cached_property
    def wanted(self) -> Header:
        return Header.parse(self.name if self.column is None else self.column)

    @property
    def position(self) -> int | None:
        return int(self.column) if self.column and self.column.isdecimal() else None

    def __str__(self) -> str:
        is_listed = self.option not in ("time", "reference")
        return quoted(self.wanted.label) + f" (one of the {self.option})" * is_listed


def channels(
    option: str, names: Sequence[str] | None, given: Names | None, headers: Sequence[Header] | None = None
) -> list[Channel]:
    """The plant's `names`, each with the column that the user gave for it, if any.

    Only the `headers` tell whether a name stands for a whole matrix, so without them nothing is counted.
    """
    if names is not None and isinstance(given, Mapping):
        if unknown := [name for name in given if name not in names]:
            raise LogError(f"The plant has no {quoted(unknown[0])} among its {option}: {list(names)}.")
        return [Channel(option, name, str(given[name]) if name in given else None) for name in names]
    if given is None:
        return [Channel(option, name) for name in names or ()]
    columns = [(part, whole) for whole in map(str, as_list(given)) for part in _parts(whole, headers or ())]
    if names is None or headers is None:
        names = [part for part, _ in columns]
    if len(columns) != len(names):
        absent = [
            part for part, _ in columns if not any(h.answers_to(Header.parse(part)) for h in headers or ())
        ]
        raise LogError(
            f"The `{option}` option names {len(columns)} column(s), but the plant has {len(names)}: "
            f"{list(names)}. Name one column for each, in that order, or a matrix of several."
            + (f" The log has no {quoted(absent[0])}. {listed(headers or ())}" if absent else "")
        )
    return [Channel(option, name, part, whole) for name, (part, whole) in zip(names, columns)]


def _parts(name: str, headers: Sequence[Header]) -> list[str]:
    """The columns of the matrix of this name, or the name itself if it is not a matrix's."""
    whole = Header.parse(name)
    if name.isdecimal() or any(header.answers_to(whole) for header in headers):
        return [name]
    parts = dict(part for header in headers if (part := header.part_of(whole)))
    indices = list(takewhile(parts.__contains__, map(str, count(0 if "0" in parts else 1))))
    # Programs disagree on where a quaternion's w belongs.
    if not indices and "w" not in parts:
        indices = list(takewhile(parts.__contains__, "xyz"))
    return [parts[index] for index in indices] if len(indices) > 1 else [name]


def listed(headers: Sequence[Header]) -> str:
    labels = ", ".join(quoted(header.label) for header in headers[:40]) or "none"
    return f"The columns are {labels}{', ...' * (len(headers) > 40)}."


@dataclass(frozen=True)
class Request:
    """The columns to look for. `time` is empty if the user has not named it."""

    time: list[Channel]
    channels: list[Channel]

    def mentioned(self, channel: Channel, headers: Sequence[Header]) -> list[int]:
        """The headers that may be the channel, or part of it. A position names none."""
        if channel.position is not None:
            return []
        names = [channel.wanted.label] if channel.given is None else _parts(channel.given, headers)
        wanted = [Header.parse(name) for name in names]
        return [j for j, header in enumerate(headers) if any(map(header.answers_to, wanted))]

    def times(self, headers: Sequence[Header]) -> list[int]:
        """The headers that may be the time."""
        if self.time:
            return self.mentioned(self.time[-1], headers)
        for test in (Header.is_time, Header.is_date, Header.may_be_time):
            if found := [j for j, header in enumerate(headers) if test(header)]:
                return found
        return []

    def candidates(self, channel: Channel, headers: Sequence[Header]) -> list[int]:
        """The columns that match a channel, of which there should be one."""
        wanted = channel.wanted
        exact = [j for j, header in enumerate(headers) if header.label == wanted.label]
        if exact and channel.column is not None:
            return exact
        if channel.position is not None and not any(header.label.isdecimal() for header in headers):
            return [channel.position] if channel.position < len(headers) else []
        found = [j for j, header in enumerate(headers) if header.answers_to(wanted)]
        if channel.column is not None and wanted.unit is not None:
            found = [
                j
                for j in found
                if key(headers[j].unit or "") == key(wanted.unit) or _spells(headers[j], wanted)
            ]
        # Where case tells two wanted names apart, as in v and V or t and T, each keeps its own column.
        others = {"t"} | {other.wanted.name for other in self.time + self.channels}
        others.discard(wanted.name)
        found = [j for j in found if j in exact or not _is_called(headers[j], others, wanted)]
        # Likewise for names that differ only in what looks like a unit, as in v(left) and v(right).
        labels = {other.wanted.label for other in self.channels} - {wanted.label}
        found = [j for j in found if headers[j].label not in labels]
        # Without brackets an ending may be no unit at all, so I/mA puts neither I nor I (A) in doubt.
        return [j for j in found if _is_plainly(headers[j], wanted)] or found


def _is_plainly(header: Header, wanted: Header) -> bool:
    return (
        header.unit is None or header.label_key == wanted.label_key or header.label.endswith((")", "]", "}"))
    )


def _spells(header: Header, wanted: Header) -> bool:
    return wanted.label_key in map(key, (header.label, *header.aliases))


def _is_called(header: Header, others: set[str], wanted: Header) -> bool:
    return any(name in others and key(name) == wanted.key for name in (header.name, *header.aliases))
