"""Export in a precision other than the one in which the filter was made."""

import gc
import traceback
import warnings
from collections.abc import Callable
from typing import TypeVar

import jax
import numpy as np

from .._lanes.schedule import Schedule
from .._model.arguments import float_type

T = TypeVar("T")


def in_precision(job: Callable[[], T], *, is_double: bool) -> T:
    """`job()`, whose result must hold no trace.

    As long as a trace is alive, JAX gives each NumPy array in it the type that it had there, whatever the precision
    is now. So none may outlive a change of precision, not even in a cache or in a traceback.
    """
    if is_double == (float_type() == np.float64):
        return job()
    _forget_traces()
    try:
        with jax.enable_x64(is_double), warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Explicitly requested dtype float64")
            return job()
    except BaseException as error:
        cause: BaseException | None = error
        while cause is not None:
            traceback.clear_frames(cause.__traceback__)
            cause = cause.__context__
        raise
    finally:
        _forget_traces()


def _forget_traces() -> None:
    jax.clear_caches()
    gc.collect()


def narrow_to_float(schedule: Schedule) -> None:
    """A model may have captured float64 arrays. A program that reads the bits of a double stays as it is."""
    if any(node.op == "bitcast" and node.dtype.itemsize == 8 for node in schedule.nodes):
        return
    for node in schedule.nodes:
        if node.dtype is not None and node.dtype == np.float64:
            node.dtype = np.dtype(np.float32)
            if node.op in ("constant", "table"):
                node.detail = node.detail.astype(np.float32)
