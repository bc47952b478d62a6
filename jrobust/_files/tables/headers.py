"""A column's header, split into a name and a unit."""

import re
import unicodedata
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache

from .units import is_unit, is_unit_suffix, seconds_in

_TIME_NAMES = {"t", "ts", "tout", "time", "times", "timestamp", "stamp", "datetime", "elapsed", "elapsedtime"}
_TIME_NAMES |= {"epoch", "epochtime", "unixtime", "unixtimestamp", "timeutc", "timestamputc"}
_OTHER_TIME_NAMES = re.compile(
    r"xvalue|(?:rel|relative|up|run|test|sim)time|time(?:boot)?[mun]?s|.*headerstamp|zeit|temps|tiempo"
    r"|secs?|seconds?|millis|micros"
)
_COUNTS = {"sequence", "counter", "index", "sample", "samples"}
_VALUE_NAMES = {"value", "values", "val", "data", "reading", "measurement"}
_NOTE = re.compile("[ck]omment|note|remark|annot|event|mark|label|message|msg|status|flag|info|text|descr")
_BRACKETS = re.compile(r"(.+?(?:[(\[]\d+[)\]])?)[\s_/]*[(\[{]\s*(.*?)\s*[)\]}]")
_SLASH = re.compile(r"(.+?)(?:\s+/\s+|\s+in\s+|,\s*)(\S+)")
_SIGN = re.compile(r"(.+?)[\s_/]*(°.*|%)")
_LAST_WORD = re.compile(r"(.+?)(?:[\s_./-]+|(?<=[a-z])(?=[A-Z]))([^\W_]+)")
_INDEX = re.compile(r"_?[(\[]?(\d{1,6}|[wxyz])[)\]]?")
# The patterns above backtrack, so they are kept from texts that are too long for a name.
_LONGEST_NAME = 200


@dataclass(frozen=True)
class Header:
    label: str
    name: str
    unit: str | None = None
    # For a column that is a time under any name, such as a frame's index of dates.
    holds_time: bool = False
    # The path of the struct or the HDF5 group that holds the column, such as "rig.imu.".
    group: str = ""
    aliases: tuple[str, ...] = ()

    @staticmethod
    @lru_cache(maxsize=1024)
    def parse(label: str, *, group: str = "") -> "Header":
        label = label.strip().strip("\ufeff\u200b")
        text = " ".join(unicodedata.normalize("NFKC", label).split())
        name, unit = _split_unit(re.sub(r"^'(?=[=+@-])", "", text))
        return Header(group + label, name, unit, group=group, aliases=(group + name,) if group else ())

    def with_unit(self, unit: str) -> "Header":
        """Two different units stay together, so that neither is taken for the whole truth."""
        if not unit or unit == self.unit:
            return self
        return replace(self, unit=f"{self.unit} or {unit}" if self.unit else unit)

    def also(self, *names: str) -> "Header":
        return replace(self, aliases=(*self.aliases, *names))

    def column(self, i: int) -> "Header":
        """The header of one column of a matrix."""
        aliases = tuple(f"{alias}{i}" for alias in self.aliases)
        return Header(f"{self.label}{i}", f"{self.name}{i}", self.unit, group=self.group, aliases=aliases)

    @cached_property
    def key(self) -> str:
        return key(self.name)

    @cached_property
    def label_key(self) -> str:
        return key(self.label)

    def is_time(self) -> bool:
        return self.holds_time or self.key in _TIME_NAMES

    def may_be_time(self) -> bool:
        """Whether it is the time of a log that has no plainer one."""
        is_axis = self.key in ("x", "xaxis") and (
            self.counts_samples() or seconds_in(self.unit or "") is not None
        )
        return is_axis or _OTHER_TIME_NAMES.fullmatch(self.key) is not None

    def is_date(self) -> bool:
        return self.key == "date"

    def counts_samples(self) -> bool:
        return key(self.unit or "") in _COUNTS

    def is_value(self) -> bool:
        """Whether the name says only that the column holds the readings, and not of what."""
        return self.key in _VALUE_NAMES

    def is_note(self) -> bool:
        return _NOTE.search(self.key) is not None

    def time_unit(self) -> str | None:
        """The unit, given that the column is a time: then `uptime_ms` and `micros` state one too."""
        if self.unit:
            return self.unit
        words = re.findall(r"[^\W_]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", self.name))
        return next((word for word in reversed(words) if seconds_in(word)), None)

    def answers_to(self, wanted: "Header") -> bool:
        if self.key == wanted.key or self.label_key == wanted.label_key:
            return True
        return any(key(alias) in (wanted.key, wanted.label_key) for alias in self.aliases)

    def part_of(self, whole: "Header") -> tuple[str, str] | None:
        """The index and the name under which this is a column of a matrix, as in `gyr2`, `gyr[2]` or `gyr_z`."""
        for name in (self.name, self.label, *self.aliases):
            for stem in (whole.key, whole.label_key):
                if key(name).startswith(stem) and (index := _INDEX.fullmatch(key(name), len(stem))):
                    return index[1], name
        return None


def _split_unit(text: str) -> tuple[str, str | None]:
    if len(text) > _LONGEST_NAME:
        return text, None
    match = _BRACKETS.fullmatch(text) or _SLASH.fullmatch(text)
    # The number in y(1) is an index.
    if match and not match[2].isdigit():
        return match[1], match[2] or None
    if match := _SIGN.fullmatch(text):
        return match[1], match[2]
    # A bare slash also joins the parts of a path, as in imu/x and motor/A2.
    for slash in re.finditer("(?<=.)/", text):
        if is_unit(unit := text[slash.end() :]) and not re.fullmatch(r"\w\d+", unit):
            return text[: slash.start()], unit
    match = _LAST_WORD.fullmatch(text)
    if match and (is_unit_suffix(match[2]) or (seconds_in(match[2]) and key(match[1]) in _TIME_NAMES)):
        return match[1], match[2]
    return text, None


@lru_cache(maxsize=1024)
def key(name: str) -> str:
    """A name without the differences that people do not mean: case, and spaces or dashes between words."""
    name = unicodedata.normalize("NFKC", name).casefold().strip()
    name = re.sub(r"(?<=\w)[\s_.-]+(?=\w)", "_", name)
    # Between digits the gap matters: p1_12 is not p11_2.
    return re.sub(r"(?<!\d)_|_(?!\d)", "", name)
