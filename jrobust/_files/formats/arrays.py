"""Named arrays, which structs or groups may hold: the form of NumPy, MATLAB and HDF5 files."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, BinaryIO

import numpy as np

from ..errors import reading
from ..tables.columns import Column, Table, as_cells
from ..tables.headers import Header, key

# h5py has no other compression built in than these.
ARRAYS_REMEDY = "Save it with gzip, LZF or no compression"
_NAME_FIELDS = ("label", "name", "signalname")
_UNIT_FIELDS = ("unit", "units")


@dataclass(frozen=True)
class Variable:
    """An array that may still be on disk."""

    header: Header
    array: Any

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(length for length in self.array.shape if length != 1) or (1,)

    @cached_property
    def values(self) -> np.ndarray:
        return np.asarray(self.array).reshape(self.shape)


def load_numpy(file: BinaryIO, stem: str) -> tuple[list[Variable], str]:
    """The variables, and a hint about those that were left out."""
    loaded = np.load(file, allow_pickle=False)
    if isinstance(loaded, np.ndarray):
        return list(walk({stem: loaded})), ""
    arrays = {}
    hint = ""
    with loaded as archive:
        for name in archive.files:
            try:
                arrays[name] = archive[name]
            except ValueError as error:
                if "allow_pickle" not in str(error):
                    raise
                hint += f" {name!r} holds pickled objects, which are never loaded: save it as numbers."
    return list(walk(arrays)), hint


def array_table(variables: list[Variable], hint: str, name: str) -> Table:
    """The vectors, and each matrix `y` as `y1`, `y2` and so on."""
    # A scalar beside vectors is a setting, such as a sample time Ts, and not a column.
    scalars = [variable for variable in variables if variable.shape == (1,)]
    if len(scalars) < len(variables):
        variables = [variable for variable in variables if variable.shape != (1,)]
    settings = tuple((one.header, float(one.values[0])) for one in scalars if one.array.dtype.kind in "iuf")
    vectors = [variable for variable in variables if len(variable.shape) == 1]
    times = {vector.shape[0] for vector in vectors if vector.header.is_time()}
    longest = max((vector.shape[0] for vector in vectors), default=0)

    headers = []
    lengths = []
    places: list[tuple[Variable, Any]] = []
    for variable in variables:
        if len(variable.shape) == 1:
            headers.append(variable.header)
            lengths.append(variable.shape[0])
            places.append((variable, ...))
        elif len(variable.shape) == 2:
            n_rows = max(variable.shape, key=lambda length: (length in times, length == longest, length))
            by_rows = variable.shape[0] == n_rows
            for i in range(math.prod(variable.shape) // max(n_rows, 1)):
                headers.append(variable.header.column(i + 1))
                lengths.append(n_rows)
                places.append((variable, np.s_[:, i] if by_rows else i))

    def read(positions: list[int], time: int | None) -> dict[int, Column]:
        with reading(name, "file of arrays", ARRAYS_REMEDY):
            cells = {j: as_cells(places[j][0].values[places[j][1]]) for j in positions}
        return {j: Column(headers[j], cells[j], f"{name}, row", range(1, lengths[j] + 1)) for j in positions}

    return Table(name, headers, read, hint=hint, settings=settings, lengths=lengths)


def walk(fields: Mapping[str, Any], group: str = "") -> Iterator[Variable]:
    """Every array in nested structs. A struct is a dict, and an array of structs a list of them."""
    for name, value in fields.items():
        if isinstance(value, np.ndarray) and value.dtype.names:
            value = {field: value[field] for field in value.dtype.names}
        # The horizontal axis of a struct of X and Y.
        is_axis = name == "X" and isinstance(fields.get("Y"), Mapping | list)
        if isinstance(value, Mapping):
            yield from _struct(value, group, name, is_axis)
        elif isinstance(value, list) and value and all(isinstance(entry, Mapping) for entry in value):
            if any(map(_holds_signals, value)):
                for i, entry in enumerate(value, 1):
                    yield from _struct(entry, group, f"{name}({i})", is_axis)
            else:
                yield from walk(_by_field(value), f"{group}{name}.")
        elif isinstance(value, np.ndarray | np.generic | float | int | complex | str):
            yield Variable(Header.parse(name, group=group), np.asarray(value))
        elif hasattr(value, "columns"):
            from .frames import as_array, frame_columns

            for header, series in zip(*frame_columns(value, f"{group}{name}.")):
                yield Variable(header, as_array(series))


def _struct(fields: Mapping[str, Any], group: str, name: str, is_axis: bool) -> Iterator[Variable]:
    """In a struct with a label and values, the values go by that label."""
    texts = {key(field): value for field, value in fields.items() if isinstance(value, str) and value}
    label = next((texts[field] for field in _NAME_FIELDS if field in texts), None)
    unit = next((texts[field] for field in _UNIT_FIELDS if field in texts), "")
    inner = f"{group}{name}."
    for variable in walk(fields, inner):
        header = variable.header
        if header.group == inner and header.is_value():
            if label is not None:
                header = replace(Header.parse(label, group=group), group=inner).also(
                    header.name, header.label
                )
            else:
                header = header.also(name)
            if is_axis:
                header = replace(header, group=group, holds_time=True)
            header = header.with_unit(unit)
        yield Variable(header, variable.array)


def _holds_signals(fields: Mapping[str, Any]) -> bool:
    """Whether an entry of a struct array is a whole signal or run, and not one sample."""
    sizes = {Header.parse(name): getattr(value, "size", 1) for name, value in fields.items()}
    if times := [size for header, size in sizes.items() if header.is_time()]:
        return max(times) > 1
    return any(header.is_value() and size > 1 for header, size in sizes.items())


def _by_field(rows: list[Mapping[str, Any]]) -> dict[str, Any]:
    """A struct array with a sample in each entry, as one struct of columns. [] is a gap."""
    fields = {}
    for name in rows[0]:
        cells: list[Any] = [row.get(name) for row in rows]
        if all(isinstance(cell, Mapping) for cell in cells):
            fields[name] = cells
        elif all(np.isscalar(cell) or isinstance(cell, np.ndarray) for cell in cells):
            shapes = {np.shape(cell) for cell in cells if np.size(cell)}
            if len(shapes) == 1:
                gap = np.full(shapes.pop(), np.nan)[()]
                is_text = any(isinstance(cell, str) for cell in cells)
                fields[name] = np.array(
                    [cell if np.size(cell) else gap for cell in cells], object if is_text else None
                )
    return fields
