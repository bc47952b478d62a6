"""Checks that a column can serve the model: its gaps and its unit."""

from collections.abc import Mapping

import numpy as np

from .channels.matching import Channel
from .errors import LogError, quoted, warn
from .tables.columns import Column, first
from .tables.headers import Header, key
from .tables.units import is_si


def check_scale(scale: Mapping[str, float], wanted: list[Channel]) -> dict[str, float]:
    """The factor of each channel that has one. That of a matrix holds for all its columns."""
    wanted = [channel for channel in wanted if channel.option != "variances"]
    names = [channel.name for channel in wanted]
    matrices = {c.name: c.given for c in wanted if c.given not in (None, c.column)}
    for name, factor in scale.items():
        if name not in names and name not in matrices.values():
            raise LogError(f"The `scale` option names {quoted(name)}, which is not one of {names}.")
        if not np.isfinite(float(factor)):
            raise LogError(f"The `scale` option needs a finite factor for {quoted(name)}, not {factor}.")
    shared = {name: scale[matrix] for name, matrix in matrices.items() if matrix and matrix in scale}
    return {name: float(factor) for name, factor in {**shared, **scale}.items()}


def check_gaps(channel: Channel, column: Column, values: np.ndarray, rows: np.ndarray) -> None:
    """`values` are those of the column's `rows`."""
    gaps = np.isnan(values)
    if channel.option == "inputs" and (row := first(gaps)) is not None:
        raise column.error(
            rows[row],
            "the input is missing, and the model cannot run without it. Fill in the value that was applied.",
        )
    if gaps.all() and len(rows) == len(column.cells):
        warn(f"{column.place(0)}: the column has no values in any row. Check that it is the right one.")


def check_variance(column: Column, variances: np.ndarray, readings: np.ndarray) -> None:
    if (row := first(~(variances > 0) & ~np.isnan(readings))) is not None:
        raise column.error(
            row,
            f"{quoted(column.cells[row])} is not a positive variance, though the row has a reading. "
            "Correct it, or delete the reading.",
        )


def check_unit(name: str, column: Column, is_angle: bool) -> None:
    unit, expected = column.header.unit, Header.parse(name).unit
    if unit == expected or (expected and unit == expected.upper()):
        return
    # What looks like a unit is the end of the plant's own name, as in motor_mA for motor_ma.
    if not expected and column.header.label_key == key(name) != column.header.key:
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
