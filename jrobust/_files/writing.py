"""Writing an estimate as a table."""

import csv
import re
import unicodedata
import zipfile
from pathlib import Path
from typing import Any

import numpy as np

from .._storage.atomic import PathLike, replacing
from .channels.wanted import NamedPlant
from .result import Log

TABLE_SUFFIXES = (".csv", ".tsv", ".npz", ".mat")
_ROWS_AT_ONCE = 2**14

Table = list[tuple[str, np.ndarray]]


def write_estimate(path: PathLike, estimate: Any, plant: NamedPlant, *, log: Log | None = None) -> None:
    """Write an estimate whole or not at all, and never over a file of the log.

    The columns are the time, each state, `<state>_sqrt_P` (the root of P's diagonal, with three for a
    quaternion), a bank's `weight_1`, `weight_2` and so on and, if outliers were gated, `rejected`.

    Args:
        path: Its suffix chooses the format: `.csv`, `.tsv`, `.npz` or `.mat`.
        estimate: The result of `estimate` or `smooth`, for one record.
        plant: Its `state_names` head the columns.
        log: The log that was filtered. With it, times are written as the log has them.

    Raises:
        ValueError: The suffix is unknown, or the estimate does not belong to the plant or the log.
        OSError: The path is the log's, or cannot be written.
    """
    suffix = Path(path).suffix.lower()
    if suffix not in TABLE_SUFFIXES:
        raise ValueError(f"Cannot write {path}: end its name with one of {', '.join(TABLE_SUFFIXES)}.")
    states = _state_columns(estimate, plant)
    table = _time_columns(np.asarray(estimate.ts), log, states, binary=suffix in (".npz", ".mat")) + states
    if suffix == ".mat":
        table = [(_matlab_name(name), values) for name, values in table]
    names = [name for name, _ in table]
    if repeated := [name for name in names if names.count(name) > 1]:
        raise ValueError(
            f"Cannot write {path}: two columns would be named {repeated[0]!r}. Rename the state."
        )
    with replacing(path, protect=[log.path, *log._paths] if log else []) as temporary:
        if suffix == ".npz":
            _write_npz(temporary, table)
        elif suffix == ".mat":
            from scipy.io import savemat

            savemat(temporary, dict(table), appendmat=False, oned_as="column")
        else:
            _write_text(temporary, table, "," if suffix == ".csv" else "\t")


def _state_columns(estimate: Any, plant: NamedPlant) -> Table:
    names, x, P = plant.state_names, np.asarray(estimate.x, np.float64), np.asarray(estimate.P)
    errors = getattr(plant, "error_names", names)
    shape = (*np.shape(estimate.ts), len(names))
    if len(shape) != 2 or x.shape != shape or P.shape != (shape[0], len(errors), len(errors)):
        raise ValueError(
            f"The estimate's x has shape {x.shape}, but one run of this plant has (T, {len(names)}). "
            "Pass the plant that was filtered, and one run at a time."
        )
    with np.errstate(invalid="ignore"):
        roots = np.sqrt(np.diagonal(P, axis1=1, axis2=2).astype(np.float64))
    table = [*zip(names, x.T), *zip((f"{name}_sqrt_P" for name in errors), roots.T)]
    if (weights := getattr(estimate, "weights", None)) is not None:
        table += [(f"weight_{i}", column) for i, column in enumerate(np.asarray(weights, np.float64).T, 1)]
    if (rejected := getattr(estimate, "rejected", None)) is not None:
        table.append(("rejected", np.asarray(rejected, bool).reshape(len(x))))
    return table


def _time_columns(ts: np.ndarray, log: Log | None, states: Table, binary: bool) -> Table:
    label = "t" if log is None else log.time_label
    if any(label == name for name, _ in states):
        label = "time"
    if log is None:
        return [(label, ts.astype(np.float64))]
    # Without 64-bit mode, JAX has rounded the estimate's times.
    known = log.ts.astype(ts.dtype) if ts.dtype.kind == "f" else log.ts
    rows = (
        np.arange(len(ts))
        if np.array_equal(known, ts)
        else np.searchsorted(known, ts).clip(max=len(known) - 1)
    )
    if not np.array_equal(known[rows], ts):
        raise ValueError(
            "The estimate has times that the log does not. Pass the log that was filtered, or none."
        )
    stamps = log.stamps[rows]
    if not binary:
        return [(label, stamps)]
    table = [(label, _typed(stamps, dates=hasattr(log.origin, "tzinfo")))]
    if log.origin != 0:
        # A float64 of Unix time is good to 0.2 µs only. These two hold the rest.
        table += [("model_time", log.ts[rows]), ("time_origin", np.array(str(log.origin)))]
    return table


def _typed(stamps: np.ndarray, dates: bool) -> np.ndarray:
    if stamps.dtype != object:
        return stamps
    if dates:
        return stamps.astype(str)
    values = stamps.astype(np.float64)
    if np.abs(values).max(initial=0) >= 2**53:
        try:
            return stamps.astype(np.int64)
        except (ValueError, OverflowError):
            pass
    return values


def _write_text(path: Path, table: Table, delimiter: str) -> None:
    with open(path, "w", encoding="utf-8", newline="") as file:
        writer = csv.writer(file, delimiter=delimiter, lineterminator="\n")
        writer.writerow(_not_a_formula(name) for name, _ in table)
        columns = [values.astype(np.int8) if values.dtype == bool else values for _, values in table]
        for start in range(0, len(columns[0]), _ROWS_AT_ONCE):
            writer.writerows(zip(*(values[start : start + _ROWS_AT_ONCE].tolist() for values in columns)))


def _not_a_formula(name: str) -> str:
    return "'" + name if name.lstrip().startswith(("=", "+", "-", "@")) else name


def _write_npz(path: Path, table: Table) -> None:
    # np.savez takes names as keywords, so it would fail on a state called "file".
    with zipfile.ZipFile(path, "w") as archive:
        for name, values in table:
            with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                np.save(member, values, allow_pickle=False)


def _matlab_name(name: str) -> str:
    """The nearest valid variable name: `θ (rad)` becomes `theta_rad`."""
    name = unicodedata.normalize("NFKD", name).replace("μs", "us").replace("\u0307", "_dot")
    name = re.sub("[α-ωΑ-ΡΣ-Ω]", _greek_letter, re.sub("[\u0300-\u036f]", "", name))
    name = re.sub("[^A-Za-z0-9_]+", "_", name).strip("_")
    return (name if name[:1].isalpha() else f"x{name}")[:63]


def _greek_letter(match: re.Match[str]) -> str:
    spelled = unicodedata.name(match[0]).split()[-1].lower().replace("lamda", "lambda")
    return spelled.capitalize() if match[0].isupper() else spelled
