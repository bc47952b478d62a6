"""Telling a file's format by its first bytes, since instruments choose suffixes freely."""

import io
import os
from contextlib import ExitStack
from pathlib import Path
from typing import Any, BinaryIO

from ..channels.matching import Request
from ..errors import reading
from ..options import Options
from ..tables.columns import Table
from .arrays import ARRAYS_REMEDY, array_table, load_numpy
from .compression import is_workbook, unpack
from .decoding import read_lines
from .delimited import text_table
from .matlab import load_matlab

_HDF5 = b"\x89HDF\r\n\x1a\n"
# HDF5 may follow a block of the user's own.
_HDF5_OFFSETS = (0, 512, 1024, 2048)
_HEAD = 4096
_MOST_LAYERS = 4


def open_tables(
    source: Any, request: Request, options: Options, files: ExitStack, is_one_of_several: bool
) -> list[Table]:
    """The tables of a file or a frame. They can be read until `files` is closed."""
    if not isinstance(source, str | os.PathLike):
        from .frames import frame_table

        return [frame_table(source, "DataFrame")]
    path = Path(source)
    file: BinaryIO = files.enter_context(open(path, "rb"))  # noqa: SIM115
    if not file.seekable():
        file = io.BytesIO(file.read())
    for _ in range(_MOST_LAYERS):
        if (inner := unpack(file, _head(file), str(path))) is None:
            break
        file = inner
    tables = _tables(file, path, request, options, files)
    return [table.named(path.name.partition(".")[0]) for table in tables] if is_one_of_several else tables


def _tables(file: BinaryIO, path: Path, request: Request, options: Options, files: ExitStack) -> list[Table]:
    name = str(path)
    head = _head(file)
    suffix = path.suffix.lower()
    is_zip = head.startswith(b"PK\x03\x04")
    if head.startswith(b"\xd0\xcf\x11\xe0") or (is_zip and is_workbook(file)):
        from .workbooks import workbook_tables

        return workbook_tables(file, name, request, options, is_xlsx=is_zip)
    if is_zip or head.startswith(b"\x93NUMPY") or suffix == ".npz":
        with reading(name, "NumPy file"):
            return [array_table(*load_numpy(file, path.name.partition(".")[0]), name)]
    is_matlab = head.startswith(b"MATLAB") and head[126:128] in (b"IM", b"MI")
    if not is_matlab and any(head.startswith(_HDF5, offset) for offset in _HDF5_OFFSETS):
        with reading(name, "HDF5 file", ARRAYS_REMEDY):
            from .hdf5 import load_hdf5

            return [array_table(*load_hdf5(file, files), name)]
    # Version 4 has no mark of its own.
    if is_matlab or suffix == ".mat":
        kind = "MATLAB v7.3 file" if head.startswith(b"MATLAB 7.3") else "MATLAB file"
        with reading(name, kind, remedy="Save it with '-v7'"):
            return [array_table(*load_matlab(file), name)]
    is_parquet = head.startswith(b"PAR1\x15")
    if is_parquet or head.startswith((b"ARROW1\0\0", b"FEA1\0")):
        from .frames import frame_table, load_arrow

        with reading(name, "Parquet file" if is_parquet else "Feather file"):
            return [frame_table(load_arrow(file, is_parquet), name)]
    lines, code_page_assumed = read_lines(file.read(), name, options.encoding)
    hint = " The file is not UTF-8: if names look wrong, give the `encoding` option." * code_page_assumed
    return [text_table(lines, name, request, options, hint)]


def _head(file: BinaryIO) -> bytes:
    file.seek(0)
    head = file.read(_HEAD)
    file.seek(0)
    return head
