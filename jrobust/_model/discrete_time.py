"""The step of a discrete-time plant, and the times that must keep to it."""

from typing import Any

import numpy as np
from jaxtyping import Array, Bool, Float

from .arguments import as_duration

# Times may be off a multiple of the step by this share of it, as rounded timestamps are.
_JITTER = 0.02


def as_step(dt: Any) -> float | None:
    """As in python-control: None or 0 is continuous time, and True a step of unspecified length, taken as 1."""
    if dt is None or (isinstance(dt, int | float) and dt == 0):
        return None
    return 1.0 if dt is True else as_duration(dt, "dt")


def is_on_steps(spans: Float[Array | np.ndarray, "..."] | float, dt: float) -> Bool[Any, "..."]:
    return abs((spans / dt + 0.5) % 1 - 0.5) <= _JITTER


def check_on_steps(ts: Any, first: float, dt: float) -> None:
    ts = np.atleast_1d(np.asarray(ts, np.float64))
    is_off = ~is_on_steps(ts - first, dt)
    if is_off.any():
        raise ValueError(
            f"The plant steps by dt = {dt:g}, so samples must lie on multiples of it from t = {first:g}, but one "
            f"is at t = {ts[is_off.argmax()]:.9g}. Round the times, or write the plant in continuous time."
        )


def check_continuous(plant: Any, what: str, remedy: str) -> None:
    if plant.dt is not None:
        raise TypeError(f"{what} is for continuous time only, but the plant has dt = {plant.dt:g}. {remedy}")
