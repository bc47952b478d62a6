"""Reading the wanted columns of a NumPy or MATLAB file."""

from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from .columns import Column, Columns
from .errors import LogError, quoted
from .headers import Header
from .matching import Request


def read_arrays(path: Path, request: Request) -> Columns:
    suffix = path.suffix.lower()
    with open(path, "rb") as file:
        try:
            variables, hint = _load_mat(file, path) if suffix == ".mat" else _load_npz(file)
        except (LogError, MemoryError):
            raise
        except Exception as error:  # Damaged files make the loaders raise almost anything.
            raise LogError(
                f"{path}: this is not a readable {suffix} file. Check that it is complete, "
                f"and that it was saved with {'save -v7' if suffix == '.mat' else 'numpy.savez'}."
            ) from error

    vectors = list(_vectors(list(_leaves(variables))))
    selection = request.select([header for header, _ in vectors], str(path), hint)
    n_rows = len(vectors[selection.time][1])
    if n_rows == 0:
        raise LogError(f"{path}, column {quoted(vectors[selection.time][0].label)}: there are no rows.")
    columns = {}
    for j in selection.positions():
        header, values = vectors[j]
        if len(values) != n_rows:
            raise LogError(
                f"{path}, column {quoted(header.label)}: it has {len(values)} rows and the time has "
                f"{n_rows}. Save one value for each time, with NaN where there is none."
            )
        columns[j] = Column(header, as_cells(values), f"{path}, row", range(1, n_rows + 1))
    return Columns.pick(columns, selection)


def as_cells(values: np.ndarray) -> list[str] | np.ndarray:
    """Typed values as they are, and anything else as text, to be read like a text file's cells."""
    if values.dtype.kind not in "OSUT":
        return values
    return [cell.decode("latin-1") if isinstance(cell, bytes) else str(cell) for cell in values.tolist()]


def _load_npz(file: BinaryIO) -> tuple[dict[str, Any], str]:
    variables, hint = {}, ""
    with np.load(file, allow_pickle=False) as archive:
        for name in archive.files:
            try:
                variables[name] = archive[name]
            except ValueError as error:
                if "allow_pickle" not in str(error):
                    raise
                hint += f" {name!r} holds pickled objects, which are never loaded: save it as numbers."
    return variables, hint


def _load_mat(file: BinaryIO, path: Path) -> tuple[dict[str, Any], str]:
    from scipy.io import matlab

    if matlab.matfile_version(file)[0] == 2:
        raise LogError(
            f"{path}: MATLAB v7.3 files are HDF5, which is not read. "
            "Save it again with save(filename, '-v7'), or export a CSV with writetable."
        )
    loaded = matlab.loadmat(file, simplify_cells=True)
    hint = " MATLAB tables, timetables and datetimes cannot be read: save plain vectors, or use writetable."
    variables = {name: value for name, value in loaded.items() if not name.startswith("__")}
    readable = {
        name: value for name, value in variables.items() if not isinstance(value, matlab.MatlabOpaque)
    }
    return readable, hint * ("__function_workspace__" in loaded or len(readable) < len(variables))


def _leaves(variables: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, str, np.ndarray]]:
    """Every array with its name, and the path of the structs around it."""
    for name, value in variables.items():
        if isinstance(value, np.ndarray) and value.dtype.names:
            value = {field: value[field] for field in value.dtype.names}
        if isinstance(value, list) and value and all(isinstance(row, dict) for row in value):
            value = _fields_of_rows(value)
        if isinstance(value, Mapping):
            yield from _leaves(value, f"{prefix}{name}.")
        elif isinstance(value, np.ndarray | np.generic | float | int | complex | str):
            yield prefix, name, np.atleast_1d(np.squeeze(value))


def _fields_of_rows(rows: list[dict[str, Any]]) -> dict[str, np.ndarray]:
    """The scalar fields of a MATLAB struct array, in which [] is a gap."""
    fields = {name: [row.get(name) for row in rows] for name in rows[0]}
    return {
        name: np.array([cell if np.isscalar(cell) else np.nan for cell in cells])
        for name, cells in fields.items()
        if all(np.isscalar(cell) or getattr(cell, "size", 1) == 0 for cell in cells)
    }


def _vectors(leaves: list[tuple[str, str, np.ndarray]]) -> Iterator[tuple[Header, np.ndarray]]:
    """The vectors, and each matrix `y` as `y1`, `y2` and so on."""
    longest = max((len(values) for _, _, values in leaves if values.ndim == 1), default=0)
    has_rows = any(values.size > 1 for _, _, values in leaves)
    for prefix, name, values in leaves:
        # A scalar beside vectors is a setting, such as a sample time Ts, and not a column.
        if values.ndim == 1 and not (has_rows and values.size == 1):
            yield Header.parse(name, prefix=prefix), values
        elif values.ndim == 2:
            n_rows = longest if longest in values.shape else max(values.shape)
            whole = Header.parse(name)
            for i, vector in enumerate(values.T if len(values) == n_rows else values, 1):
                yield Header(f"{prefix}{name}{i}", f"{whole.name}{i}", whole.unit), vector
