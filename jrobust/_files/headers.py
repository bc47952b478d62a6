"""A column's header, split into a name and a unit."""

import re
import unicodedata
from dataclasses import dataclass

from .units import is_unit_suffix, seconds_in

_TIME_NAMES = {"t", "ts", "tout", "time", "times", "timestamp", "stamp", "datetime", "elapsed", "elapsedtime"}
_TIME_NAMES |= {"epoch", "epochtime", "unixtime", "unixtimestamp", "timeutc", "timestamputc"}
_BRACKETS = re.compile(r"(.+?)[\s_]*[(\[{]\s*(.*?)\s*[)\]}]")
_SLASH = re.compile(r"(.+?)(?:\s+/\s+|\s+in\s+|,\s*)(\S+)")
_LAST_WORD = re.compile(r"(.+?)(?:[\s_./-]+|(?<=[a-z])(?=[A-Z]))([^\W_]+)")


@dataclass(frozen=True)
class Header:
    label: str
    name: str
    unit: str | None = None
    # For a frame's index of dates, which is a time under any name.
    holds_time: bool = False

    @classmethod
    def parse(cls, label: str, *, prefix: str = "") -> "Header":
        """`prefix` is the path of the struct that holds the column."""
        label = label.strip().strip("\ufeff\u200b")
        text = unicodedata.normalize("NFKC", label)
        text = re.sub(r"^'(?=[=+@-])", "", text)
        match = _BRACKETS.fullmatch(text) or _SLASH.fullmatch(text)
        # The number in y(1) is an index.
        if match and not match[2].isdigit():
            return cls(prefix + label, match[1], match[2] or None)
        match = _LAST_WORD.fullmatch(text)
        if match and (is_unit_suffix(match[2]) or (seconds_in(match[2]) and key(match[1]) in _TIME_NAMES)):
            return cls(prefix + label, match[1], match[2])
        return cls(prefix + label, text)

    def is_time(self) -> bool:
        return self.holds_time or key(self.name) in _TIME_NAMES

    def is_date(self) -> bool:
        return key(self.name) == "date"

    def time_unit(self) -> str | None:
        """The unit, given that the column is a time: then `uptime_ms` and `micros` state one too."""
        if self.unit:
            return self.unit
        words = re.findall(r"[^\W_]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", self.name))
        return next((word for word in reversed(words) if seconds_in(word)), None)

    def answers_to(self, wanted: "Header") -> bool:
        return key(self.name) == key(wanted.name) or key(self.label) == key(wanted.label)


def key(name: str) -> str:
    """A name without the differences that people do not mean: case, and spaces or dashes between words."""
    name = unicodedata.normalize("NFKC", name).casefold().strip()
    name = re.sub(r"(?<=\w)[\s_.-]+(?=\w)", "_", name)
    # Between digits the gap matters: p1_12 is not p11_2.
    return re.sub(r"(?<!\d)_|_(?!\d)", "", name)
