"""What numeric times and dates have in common: their options, their origin and the result."""

from dataclasses import dataclass
from datetime import date
from decimal import Decimal, InvalidOperation
from typing import Any

import numpy as np
from jaxtyping import Float

Origin = str | float | Decimal | date | np.datetime64


@dataclass(frozen=True)
class TimeOptions:
    unit: str | None
    origin: Origin | None
    date_format: str | None
    dayfirst: bool | None
    timezone: str | None


@dataclass(frozen=True)
class Times:
    ts: Float[np.ndarray, " T"]
    origin: Any
    label: str
    stamps: np.ndarray


def origin_in_seconds(origin: Origin) -> Decimal | None:
    """The origin if it is a number, and `None` if it may be a date."""
    try:
        seconds = None if isinstance(origin, date | np.datetime64) else Decimal(str(origin))
    except InvalidOperation:
        return None
    return seconds if seconds is not None and seconds.is_finite() else None
