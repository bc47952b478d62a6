"""A model may have captured float64 arrays before it is exported in float, where doubles would be slow."""

import contextlib
import warnings
from collections.abc import Iterator

import jax
import numpy as np

from .._lanes.schedule import Schedule


@contextlib.contextmanager
def working_precision(is_double: bool) -> Iterator[None]:
    with jax.enable_x64(is_double), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Explicitly requested dtype float64")
        yield


def narrow_to_float(schedule: Schedule) -> None:
    """A program that reads the bits of a double stays as it is."""
    if any(node.op == "bitcast" and node.dtype.itemsize == 8 for node in schedule.nodes):
        return
    for node in schedule.nodes:
        if node.dtype is not None and node.dtype == np.float64:
            node.dtype = np.dtype(np.float32)
            if node.op in ("constant", "table"):
                node.detail = node.detail.astype(np.float32)
