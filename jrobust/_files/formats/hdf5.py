"""HDF5 files. Only the datasets that are wanted leave the disk."""

import pickletools
import re
from collections.abc import Iterator
from contextlib import ExitStack
from dataclasses import replace
from typing import Any, BinaryIO

import h5py
import numpy as np

from ..tables.columns import as_cells, as_text
from ..tables.headers import Header
from .arrays import Variable, walk


def load_hdf5(file: BinaryIO, files: ExitStack) -> tuple[list[Variable], str]:
    root = files.enter_context(h5py.File(file, "r"))
    nodes = [root]
    root.visititems(lambda _, node: nodes.append(node))
    frames = [node for node in nodes if _text(node, "pandas_type") in ("frame", "frame_table")]
    inside_frames = tuple(f"{node.name}/" for node in frames)
    variables = [variable for node in frames for variable in _frame(node)]
    for node in nodes:
        if (
            isinstance(node, h5py.Dataset)
            and node.shape is not None
            and not _path(node).startswith(inside_frames)
        ):
            variables += _dataset(node)
        variables += walk(_settings(node), _group(node))
    return variables, ""


def _dataset(node: Any) -> Iterator[Variable]:
    name = _path(node).rpartition("/")[2]
    group = _group(node.parent)
    if node.dtype.names:
        yield from walk({name: node[()]}, group)
        return
    header = Header.parse(name, group=group).with_unit(_text(node, "units") or _text(node, "unit"))
    if header.is_value() and group:
        header = header.also(group.rstrip(".").rpartition(".")[2])
    is_packed = any(attribute in node.attrs for attribute in ("scale_factor", "add_offset", "_FillValue"))
    variable = Variable(header.also(_path(node), _path(node)[1:]), _unpacked(node) if is_packed else node)
    labels = _names(node)
    if node.ndim == 2 and len(labels) == node.shape[1]:
        yield from walk(dict(zip(labels, np.asarray(variable.array).T)), f"{group}{name}.")
    else:
        yield variable


def _unpacked(node: Any) -> np.ndarray:
    """NetCDF, which is HDF5 too, stores gaps as a fill value and may scale its numbers."""
    values = node[()]
    if node.dtype.kind not in "iuf":
        return values
    gaps = np.isin(values, node.attrs.get("_FillValue", []))
    values = values * np.squeeze(node.attrs.get("scale_factor", 1)) + np.squeeze(
        node.attrs.get("add_offset", 0)
    )
    return np.where(gaps, np.nan, values) if gaps.any() else values


def _names(node: Any) -> list[str]:
    """The names of a matrix's columns, if an attribute lists them."""
    labels = next((node.attrs[name] for name in ("columns", "column_names") if name in node.attrs), [])
    return [as_text(label) for label in np.ravel(labels).tolist()]


def _settings(node: Any) -> dict[str, Any]:
    """The attributes that are single floats or integers, such as a sampling rate."""
    kinds = {name: node.attrs.get_id(name) for name in node.attrs}
    return {
        name: node.attrs[name]
        for name, kind in kinds.items()
        if kind.shape == () and kind.dtype.kind in "iuf"
    }


def _frame(node: Any) -> Iterator[Variable]:
    """What `DataFrame.to_hdf` wrote. `pandas.read_hdf` would run the pickles in the file."""
    columns = {}
    if "table" in node:
        table = node["table"]
        rows = table[()]
        index = _typed(rows["index"], _text(table, "index_kind"))
        for field in rows.dtype.names[1:]:
            labels = _pickled_names(table.attrs[f"{field}_kind"])
            # Categories are stored as their codes.
            if _text(table, f"{field}_meta") != "category":
                columns |= zip(
                    labels, _typed(rows[field], _text(table, f"{field}_dtype")).reshape(len(rows), -1).T
                )
        info = _pickled_names(node.attrs["info"])
        index_name = info[info.index("index_name") + 1] if "index_name" in info[:-1] else "index"
    else:
        index = _typed(node["axis1"][()], _text(node["axis1"], "kind")) if "axis1" in node else None
        index_name = "index" if index is None else _text(node["axis1"], "name").replace("N.", "index")
        for i in range(node.attrs["nblocks"]):
            block = node[f"block{i}_values"]
            # Text is stored as a pickle.
            if block.dtype != object:
                values = _typed(block[()], _text(block, "value_type")).reshape(len(block), -1)
                columns |= zip(map(str, as_cells(node[f"block{i}_items"][()])), values.T)
    yield from walk(columns, _group(node))
    if index is not None and index_name not in columns:
        holds_time = index.dtype.kind in "mM" or (index_name == "index" and index.dtype.kind == "f")
        yield Variable(replace(Header.parse(index_name, group=_group(node)), holds_time=holds_time), index)


def _typed(values: np.ndarray, kind: str) -> np.ndarray:
    if match := re.match(r"(datetime64|timedelta64)(?:\[(\w+))?", kind):
        return values.view(f"{match[1]}[{match[2] or 'ns'}]")
    return values


def _pickled_names(pickle: bytes) -> list[str]:
    """The strings and integers in a pickle, which is only looked through."""
    kinds = ("UNICODE", "STRING", "INT", "LONG")
    return [str(value) for code, value, _ in pickletools.genops(bytes(pickle)) if code.name in kinds]


def _text(node: Any, attribute: str) -> str:
    value = node.attrs.get(attribute)
    value = value.item() if isinstance(value, np.ndarray) and value.size == 1 else value
    return as_text(value) if isinstance(value, str | bytes) else ""


def _path(node: Any) -> str:
    return as_text(node.name)


def _group(node: Any) -> str:
    return "".join(f"{part}." for part in _path(node).split("/") if part)
