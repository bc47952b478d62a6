"""The units that headers carry. Only time is converted: a plant does not say what units it works in."""

import re
from decimal import Decimal

_TIME_UNITS = {
    "1e-9": "ns nsec nsecs nanos nanosec nanosecs nanosecond nanoseconds",
    "1e-6": "us μs usec μsec usecs micros microsec microsecs microsecond microseconds",
    "1e-3": "ms msec msecs millis millisec millisecs millisecond milliseconds",
    "1": "s sec secs second seconds",
    "60": "min mins minute minutes",
    "3600": "h hr hrs hour hours",
    "86400": "d day days",
    "604800": "week weeks",
}
_SECONDS_IN = {name: Decimal(size) for size, names in _TIME_UNITS.items() for name in names.split()}
_SI = {"m", "s", "sec", "kg", "rad", "N", "Nm", "Pa", "J", "W", "A", "V", "K", "T", "Hz", "Ω", "mol"}
_SI_IN_WORDS = re.compile("(?:radian|second|meter|metre|newton|pascal|volt|amp|ampere|watt|ohm)s?", re.I)
_PREFIXED = re.compile("[pnuμmchkMG](?:Nm|Pa|Hz|Wh|Ah|[NJWAVKTΩFHL])")
_OTHERS = re.compile("[nuμmcdk]m|[uμmk]?g|[uμm]rad|m?bar|m?[lL]|ppm|Wh|Ah|dB|ft|inch|mph|°[CF]?|%")
# Without brackets, a last word is a unit only if it could hardly be anything else (wheel_a, x_m are not).
_SUFFIXES = {"rad", "radians", "deg", "degrees", "mrad", "rpm", "dps", "mm", "cm", "km", "mv", "kpa", "degc"}
_SUFFIXES |= {"degf", "mbar"}
_SYMBOL = re.compile(r"°[CF]?|%|[^\W\d²³¹]+")


def seconds_in(unit: str) -> Decimal | None:
    """The length of a unit of time, or `None` if it is not one."""
    return _SECONDS_IN.get(unit.strip().rstrip(".").casefold())


def is_si(unit: str) -> bool:
    """Whether a unit is made of unprefixed SI units only, as m/s^2 is and mm is not."""
    has_factor = re.search(r"\d[\d.]|\de", unit) is not None
    return not has_factor and all(
        _is_si(word) or word in ("RAD", "Rad", "M", "S") for word in _SYMBOL.findall(unit)
    )


def is_unit(text: str) -> bool:
    """Whether a text is made of units that are known here."""
    words = _SYMBOL.findall(text)
    return bool(words) and all(
        _is_si(word) or is_unit_suffix(word) or seconds_in(word) or _OTHERS.fullmatch(word) for word in words
    )


def is_unit_suffix(word: str) -> bool:
    return word.casefold() in _SUFFIXES or _PREFIXED.fullmatch(word) is not None


def _is_si(word: str) -> bool:
    return word in _SI or _SI_IN_WORDS.fullmatch(word) is not None
