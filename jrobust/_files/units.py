"""The units that headers carry. Only time is converted: a plant does not say what units it works in."""

import re
from decimal import Decimal

_TIME_UNITS = {
    "1e-9": "ns nsec nsecs nanos nanosecond nanoseconds",
    "1e-6": "us μs usec μsec usecs micros microsecond microseconds",
    "1e-3": "ms msec msecs millis millisecond milliseconds",
    "1": "s sec secs second seconds",
    "60": "min mins minute minutes",
    "3600": "h hr hrs hour hours",
    "86400": "d day days",
}
_SECONDS_IN = {name: Decimal(size) for size, names in _TIME_UNITS.items() for name in names.split()}
_SI = {
    "m",
    "s",
    "sec",
    "kg",
    "rad",
    "radians",
    "N",
    "Nm",
    "Pa",
    "J",
    "W",
    "A",
    "V",
    "K",
    "T",
    "Hz",
    "Ω",
    "mol",
}
# Without brackets, a last word is a unit only if it could hardly be anything else (wheel_a, x_m are not).
_SUFFIXES = {"rad", "radians", "deg", "degrees", "mrad", "rpm", "dps", "mm", "cm", "km", "mv", "kpa", "degc"}


def seconds_in(unit: str) -> Decimal | None:
    """The length of a unit of time, or `None` if it is not one."""
    return _SECONDS_IN.get(unit.strip().rstrip(".").casefold())


def is_si(unit: str) -> bool:
    """Whether a unit is made of unprefixed SI units only, as m/s^2 is and mm is not."""
    letters = re.findall(r"[^\W\d²³¹]+|[°%]", unit)
    has_factor = re.search(r"\d[\d.]|\de", unit) is not None
    return not has_factor and all(word in _SI or word in ("RAD", "Rad", "M", "S") for word in letters)


def is_unit_suffix(word: str) -> bool:
    return word.casefold() in _SUFFIXES
