"""Watch a stream for rounding, at so few of its steps that it costs them next to nothing."""

import warnings

import numpy as np
from jaxtyping import Array

from ..._results import RESULTS, code_of
from ..filter import AbstractFilter
from ..solution import FilterState
from .check import compile_checks, has_digits_to_spare, rounding_warning, step_tolerance
from .trace import Trace, as_covariances, by_errors

_LONGEST_WAIT = 4096


class Watch:
    """Checks each of the first steps, in which a vague start loses its digits, and then ever fewer."""

    def __init__(self, filter: AbstractFilter, rtol: Array) -> None:
        self._filter, self._rtol = filter, rtol
        self._wait = 1
        self._count = 1
        self._origin: np.ndarray | None = None

    def step(self, before: FilterState, after: FilterState, S: Array | None, R: Array | None) -> None:
        self._wait -= 1
        if self._wait:
            return
        count, x = self._count, np.asarray(after.x)
        self._wait = 1 if count <= len(x) + 2 else min(count, _LONGEST_WAIT)
        self._count += self._wait
        self._origin = x if self._origin is None else self._origin
        Ps, rtol = np.array([before.P, after.P], x.dtype), step_tolerance(self._filter, self._rtol)
        if has_digits_to_spare(self._filter, x, Ps, Ps[0], count, rtol):
            return
        if code_of(after.result) != code_of(RESULTS.successful):
            return
        pair = lambda name: np.array([getattr(before, name), getattr(after, name)], x.dtype)
        ts, xs, us, ys = map(pair, ("t", "x", "u", "y"))
        covariances, counts = None if S is None else np.array([S, S]), np.array([count - 1.0, count])
        travel, presence = by_errors(self._filter.plant, np.abs(x - self._origin)), np.ones(ys.shape[1])
        own_R = None if R is None else as_covariances(np.array([R, R]))
        trace = Trace(ts, xs, Ps, us, ys, covariances, counts, travel, presence, rtol, own_R)
        if count == 1 and x.dtype == np.float32:
            compile_checks(self._filter, trace)
        if message := rounding_warning(self._filter, trace):
            self._wait = -1  # It never reaches zero again, so one warning is all.
            warnings.warn(message, stacklevel=4)
