"""MATLAB files. SciPy reads the plain ones, and mat-io version 7.3, tables and datetimes."""

import shutil
import tempfile
import warnings
from importlib.util import find_spec
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from .arrays import Variable, walk

_NEEDS_EXTRA = " MATLAB tables, timetables, strings and datetimes need the extra `jrobust[logs]`."
_OBJECTS = " Other MATLAB objects than tables, strings and datetimes are not read: save plain arrays."


def load_matlab(file: BinaryIO) -> tuple[list[Variable], str]:
    """The variables, and a hint about those that were left out."""
    from scipy.io import matlab

    if matlab.matfile_version(file)[0] == 2:
        return _load_with_objects(file), _OBJECTS
    with warnings.catch_warnings():
        # SciPy gives every object the same name.
        warnings.filterwarnings("ignore", "Duplicate variable name")
        loaded = matlab.loadmat(file, simplify_cells=True)
    plain = {
        n: v for n, v in loaded.items() if not n.startswith("__") and not isinstance(v, matlab.MatlabOpaque)
    }
    if "__function_workspace__" not in loaded:
        return list(walk(plain)), ""
    if find_spec("matio") is None:
        return list(walk(plain)), _NEEDS_EXTRA
    try:
        return _load_with_objects(file), _OBJECTS
    except MemoryError:
        raise
    except Exception:  # An object that mat-io cannot decode must not cost the arrays beside it.
        return list(walk(plain)), _OBJECTS


def _load_with_objects(file: BinaryIO) -> list[Variable]:
    from matio import load_from_mat

    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings():
        warnings.filterwarnings("ignore", module="matio")
        # It takes only a path, which a file that was compressed or piped does not have.
        path = getattr(file, "name", None)
        if path is None:
            file.seek(0)
            with open(path := Path(folder, "log.mat"), "wb") as copy:
                shutil.copyfileobj(file, copy)
        loaded = load_from_mat(path)
    return list(walk({name: _simplify(value) for name, value in loaded.items() if not name.startswith("__")}))


def _simplify(value: Any) -> Any:
    """As SciPy's `simplify_cells`: structs become dicts, and arrays lose their axes of length one."""
    if not isinstance(value, np.ndarray):
        return value
    if fields := value.dtype.names:
        entries = [{field: _simplify(entry[field]) for field in fields} for entry in value.ravel(order="F")]
    elif value.dtype == object:
        entries = [_simplify(entry) for entry in value.ravel(order="F")]
        if len(entries) > 1 and all(np.isscalar(entry) for entry in entries):
            return np.array(entries, object).reshape(value.shape, order="F").squeeze()
    else:
        return value.squeeze()[()]
    return entries[0] if len(entries) == 1 else entries
