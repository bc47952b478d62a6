"""Run the checks on an estimate."""

import warnings

import numpy as np
from jaxtyping import Array

from ..._results import is_traced
from ..filter import Estimator
from ..solution import Estimate
from .digits import collapse, lost_digits
from .spacing import MOST_DRIFT, coarse_output, drifting_state
from .trace import (
    Trace,
    diagonal,
    has_terms,
    terms_around,
)

# Digits are to spare if the least variance is this many times the rounding of the largest.
_SPARE = 1e6


def is_covered(filter: Estimator) -> bool:
    return filter.plant.dt is None and filter.plant.space is None


def warn_of_rounding(
    filter: Estimator,
    estimate: Estimate,
    P0: Array,
    ys: Array,
    us: Array | None,
    rtol: Array,
    stacklevel: int,
) -> None:
    """Check the filtered rows of `estimate`, up to any failure. `P0` may stop short of the last states."""
    forward = estimate.forward or estimate
    if not is_covered(filter) or is_traced(forward.x, forward.P) or is_traced(filter, P0, ys, us, rtol):
        return
    x, P, weight = np.asarray(forward.x), np.asarray(forward.P), np.asarray(P0)
    tolerance = float(np.asarray(rtol))
    count = int(np.count_nonzero(~np.isnan(x[:, 0])))
    if count == 0 or has_digits_to_spare(x[:count], P[:count], weight, count, tolerance):
        return
    extended = lambda rows: np.concatenate([np.asarray(rows)[:1], np.asarray(rows)[:count]])
    ts, x, P, u, y = map(extended, (forward.ts, x, P, x[:, :0] if us is None else us, ys))
    S = None if forward.innovation_covariances is None else extended(forward.innovation_covariances)
    if forward.rejected is not None:
        y[extended(forward.rejected)] = np.nan
    if getattr(filter, "integrates_P", True) and not getattr(filter, "steady", False):
        weight = (
            weight if weight.ndim == 2 else np.diag(weight if weight.ndim else np.full(filter.order, weight))
        )
        n = min(len(weight), filter.order)
        P[0, :n, :n] = weight[:n, :n]
    travel, presence = np.ptp(x.T.copy(), axis=1), 1 - np.isnan(y.T.copy()).mean(1)
    trace = Trace(ts, x, P, u, y, S, np.arange(count + 1.0), travel, presence, tolerance)
    if message := rounding_warning(filter, trace):
        warnings.warn(message, stacklevel=stacklevel + 1)


def has_digits_to_spare(x: np.ndarray, P: np.ndarray, P0: np.ndarray, count: int, rtol: float) -> bool:
    """Whether even the least variance is far above all rounding, as in nearly every run in float64."""
    if x.dtype != np.float64:
        return False
    variances, eps = diagonal(P).copy(), float(np.finfo(x.dtype).eps)
    largest, size = max(variances.max(), P0.max()), float(max(x.max(), -x.min()))
    least = variances.min() or variances.min(where=variances > 0, initial=np.inf)
    if np.any(variances[1:] < collapse(eps, rtol) * variances[:-1]):
        return False
    return bool(least > _SPARE * eps * largest and least**0.5 > eps * count * size / MOST_DRIFT)


def rounding_warning(filter: Estimator, trace: Trace) -> str | None:
    with np.errstate(all="ignore"):
        if not has_terms(filter):
            return coarse_output(filter, trace)
        return lost_digits(filter, trace) or drifting_state(filter, trace) or coarse_output(filter, trace)


def compile_checks(filter: Estimator, trace: Trace) -> None:
    """Compile now what a later check may need, so that it cannot hold up a live loop."""
    if has_terms(filter):
        terms_around(filter, trace, np.array([1]))
