"""Checks that a column can serve the model: its gaps and its unit."""

from collections.abc import Mapping

import numpy as np

from .columns import Column, first
from .errors import LogError, quoted, warn
from .headers import Header
from .matching import Channel
from .units import is_si


def check_scale(scale: Mapping[str, float], wanted: list[Channel]) -> dict[str, float]:
    names = [channel.name for channel in wanted]
    for name, factor in scale.items():
        if name not in names:
            raise LogError(f"The `scale` option names {quoted(name)}, which is not one of {names}.")
        if not np.isfinite(float(factor)):
            raise LogError(f"The `scale` option needs a finite factor for {quoted(name)}, not {factor}.")
    return {name: float(factor) for name, factor in scale.items()}


def check_gaps(channel: Channel, column: Column, values: np.ndarray) -> None:
    gaps = np.isnan(values)
    if channel.option == "inputs" and (row := first(gaps)) is not None:
        raise column.error(
            row,
            "the input is missing, and the model cannot run without it. Fill in the value that was applied.",
        )
    if gaps.all():
        warn(f"{column.place(0)}: the column has no values in any row. Check that it is the right one.")


def check_unit(name: str, column: Column, is_angle: bool) -> None:
    unit, expected = column.header.unit, Header.parse(name).unit
    if unit == expected or (expected and unit == expected.upper()):
        return
    remedy = f"Give {quoted(name)} a factor with the `scale` option (1 if the unit is right)."
    if unit and expected:
        raise column.error(0, f"the column is in {unit}, but {quoted(name)} is in {expected}. {remedy}")
    if unit and not is_si(unit):
        if is_angle:
            raise column.error(0, f"the column is in {unit}, but the plant's angles are in radians. {remedy}")
        warn(f"{column.place(0)}: the values are in {unit} and reach the model unconverted. {remedy}")
    if expected and not is_si(expected):
        warn(f"{column.place(0)}: the column states no unit and is taken to be in {expected}. {remedy}")
