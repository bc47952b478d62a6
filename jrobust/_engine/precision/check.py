"""Run the checks on an estimate."""

import warnings

import numpy as np
from jaxtyping import Array

from ..._results import is_traced
from ..filter import Estimator
from ..solution import Estimate
from .digits import collapse, lost_digits
from .spacing import MOST_DRIFT, close_points, coarse_output, drifting_state
from .trace import (
    Trace,
    as_covariances,
    by_errors,
    diagonal,
    has_terms,
    members,
    terms_around,
)

# Digits are to spare if the least variance is this many times the rounding of the largest.
_SPARE = 1e6


def warn_of_rounding(
    filter: Estimator,
    estimate: Estimate,
    P0: Array,
    ys: Array,
    us: Array | None,
    rtol: Array,
    stacklevel: int,
    R: Array | None = None,
) -> None:
    """Check the filtered rows of `estimate`, up to any failure. `P0` may stop short of the last states."""
    forward = estimate.forward or estimate
    if is_traced(forward.x, forward.P) or is_traced(filter, P0, ys, us, rtol, R):
        return
    x, P, weight = np.asarray(forward.x), np.asarray(forward.P), np.asarray(P0)
    tolerance = step_tolerance(filter, rtol)
    count = int(np.count_nonzero(~np.isnan(x[:, 0])))
    if count == 0 or has_digits_to_spare(filter, x[:count], P[:count], weight, count, tolerance):
        return
    extended = lambda rows: np.concatenate([np.asarray(rows)[:1], np.asarray(rows)[:count]])
    ts, x, P, u, y = map(extended, (forward.ts, x, P, x[:, :0] if us is None else us, ys))
    S = None if forward.innovation_covariances is None else extended(forward.innovation_covariances)
    if forward.rejected is not None:
        y[extended(forward.rejected)] = np.nan
    if getattr(filter, "integrates_P", True) and not getattr(filter, "steady", False):
        weight = (
            weight
            if weight.ndim == 2
            else np.diag(weight if weight.ndim else np.full(filter.n_errors, weight))
        )
        n = min(len(weight), filter.n_errors)
        P[0, :n, :n] = weight[:n, :n]
    travel, presence = by_errors(filter.plant, np.ptp(x.T.copy(), axis=1)), 1 - np.isnan(y.T.copy()).mean(1)
    own_R = None if R is None else as_covariances(extended(R))
    trace = Trace(ts, x, P, u, y, S, np.arange(count + 1.0), travel, presence, tolerance, own_R)
    if message := rounding_warning(filter, trace):
        warnings.warn(message, stacklevel=stacklevel + 1)


def step_tolerance(filter: Estimator, rtol: Array) -> float:
    return float(np.asarray(rtol)) if filter.plant.dt is None else 0.0


def has_digits_to_spare(
    filter: Estimator, x: np.ndarray, P: np.ndarray, P0: np.ndarray, count: int, rtol: float
) -> bool:
    """Whether even the least variance is far above all rounding, as in nearly every run in float64."""
    if x.dtype != np.float64:
        return False
    variances, eps = diagonal(P).copy(), float(np.finfo(x.dtype).eps)
    largest, size = max(variances.max(), P0.max()), float(max(x.max(), -x.min()))
    least = variances.min() or variances.min(where=variances > 0, initial=np.inf)
    if np.any(variances[1:] < collapse(eps, rtol) * variances[:-1]):
        return False
    roundings = max(count, *(member.rounding_gain for member in members(filter)))
    return bool(least > _SPARE * eps * largest and least**0.5 > eps * roundings * size / MOST_DRIFT)


def rounding_warning(filter: Estimator, trace: Trace) -> str | None:
    """A bank's rows are those of its mixture. They are judged by the model of its first member."""
    model = members(filter)[0]
    finest = max(members(filter), key=lambda member: member.rounding_gain)
    with np.errstate(all="ignore"):
        found = close_points(finest, trace)
        if has_terms(model):
            found = found or lost_digits(model, trace) or drifting_state(model, trace)
        return found or coarse_output(model, trace)


def compile_checks(filter: Estimator, trace: Trace) -> None:
    """Compile now what a later check may need, so that it cannot hold up a live loop."""
    if has_terms(model := members(filter)[0]):
        terms_around(model, trace, np.array([1]))
