"""Every way of saying that a value is missing, as NaN. NumPy's own conversions drop a mask."""

import sys
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

_NUMBERS = frozenset({float, int, np.float64, np.float32})


def missing_as_nan(value: Any) -> Any:
    """`value`, with NaN for each entry that is masked, None or pandas' NA. A stream calls it at every step."""
    kind = type(value)
    if kind in _NUMBERS or (kind is np.ndarray and not value.dtype.hasobject):
        return value
    if kind is list or kind is tuple:
        return value if _NUMBERS.issuperset(map(type, value)) else [_entry(entry) for entry in value]
    if isinstance(value, jax.Array | str | bytes):
        return value
    if not hasattr(value, "__array__"):
        return missing_as_nan(list(value)) if isinstance(value, Sequence) else value
    array = np.asanyarray(value)
    if array.dtype.hasobject:
        return _entry(array.tolist())  # A masked entry comes out as None.
    if np.ma.isMA(array) and array.dtype.kind in "biuf":
        return np.where(np.ma.getmaskarray(array), np.nan, np.ma.getdata(array))
    return array


def _entry(value: Any) -> Any:
    not_available = getattr(sys.modules.get("pandas"), "NA", None)
    return np.nan if value is None or value is not_available else missing_as_nan(value)
