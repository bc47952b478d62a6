"""States and outputs that are too large beside their steps or their noise."""

import numpy as np

from ..filter import Estimator
from ..riccati import RiccatiTerms
from .trace import (
    PROBES,
    Trace,
    by_errors,
    diagonal,
    floored_inverse,
    number_type,
    remedy,
    row_spacings,
    spread,
    steps_in,
    terms_around,
)

# Rounding matters once it may move an estimate by this many standard deviations.
MOST_DRIFT = 0.3
# A state that measurements no longer inform may drift by this share of its travel, or by this many spacings.
_SHARE_OF_TRAVEL, _FEW_SPACINGS = 0.01, 10
# Measurements inform a state if they remove at least this share of its variance within the filter's memory.
_INFORMED = 0.01
_HARMLESS_GAIN = 10


def drifting_state(filter: Estimator, trace: Trace) -> str | None:
    """Each step is rounded to the state's spacing, and the errors add up for as long as the filter remembers."""
    name, eps = number_type(trace)
    plant, sizes = filter.plant, by_errors(filter.plant, trace.x)
    most_steps = steps_in(plant, np.diff(trace.ts)).max()
    counts = (max(most_steps, 1) * trace.counts[1:, None]).astype(trace.x.dtype)
    may_drift = (eps / 2 / MOST_DRIFT * counts * sizes[1:]) ** 2 > diagonal(trace.P[1:])
    may_drift &= counts > 1
    if not may_drift.any():
        return None
    rows = spread(np.flatnonzero(may_drift.any(1)) + 1, PROBES)
    (before, terms), P = terms_around(filter, trace, rows), trace.P[rows].astype(float)
    dt, variances = row_spacings(trace, rows)[:, None].astype(float), diagonal(P)
    spacing = np.spacing(np.abs(sizes[rows])).astype(float)
    steps = steps_in(plant, dt)
    if plant.dt is not None:
        before, terms = (_as_rates(each, sizes[rows], spacing, plant.dt) for each in (before, terms))
    share = lambda part: np.where(variances > 0, np.abs(part) / variances, 0)

    seen = np.sqrt(trace.presence)[:, None] * terms.C @ P
    learning = share(diagonal(seen.mT @ floored_inverse(np.asarray(terms.R)) @ seen))
    mixing = dt * np.sqrt(share(diagonal(terms.A @ P @ terms.A.mT)))
    forgetting = dt * np.maximum(share(diagonal(terms.W)), -diagonal(terms.A))
    memory = 1 / np.clip(np.maximum.reduce([learning, mixing, forgetting]), 1 / trace.counts[rows, None], 1)

    # The errors have one sign only while the step stays the same to within a spacing.
    steady = np.clip(spacing / np.abs((terms.f - before.f) * dt), 1, memory)
    drift = np.minimum(steps * spacing / 2, np.abs(terms.f) * dt) * np.sqrt(steady * memory)
    drift = np.maximum(drift, spacing * np.sqrt(steps * memory / 12) * (learning * memory > _INFORMED))
    harmless = np.maximum(_SHARE_OF_TRAVEL * trace.travel, _FEW_SPACINGS * spacing)
    harmless = np.where(learning * memory > _INFORMED, _SHARE_OF_TRAVEL * eps * trace.travel, harmless)
    excess = drift / np.maximum(MOST_DRIFT * np.sqrt(variances), harmless)
    if not np.any(excess > 1):
        return None
    row, i = np.unravel_index(np.nanargmax(excess), excess.shape)
    names = plant.error_names
    move = abs(terms.f[row, i]) * (plant.dt or dt[row, 0])
    return (
        f"Rounding in {name} decides this estimate. At t = {trace.ts[rows[row]]:.6g} the state "
        f"{names[i] if i < len(names) else i} is {sizes[rows[row], i]:.6g}, where numbers are "
        f"{spacing[row, i]:.2g} apart, but it moves by {move:.2g} in a step and its "
        f"standard deviation is {np.sqrt(variances[row, i]):.2g}. "
        + remedy(trace, "Count that state from an origin near its value")
    )


def _as_rates(terms: RiccatiTerms, x: np.ndarray, spacing: np.ndarray, dt: float) -> RiccatiTerms:
    """Those of a discrete-time plant, for each unit of time."""
    slope = np.asarray(terms.A) - np.eye(x.shape[1])
    # A change of under half a spacing is rounded away inside `f`, but its slope still shows it.
    hidden = np.clip((slope @ x[:, :, None])[:, :, 0], -spacing / 2, spacing / 2)
    f = np.where(terms.f == 0, hidden, terms.f)
    return RiccatiTerms(f / dt, terms.h, slope / dt, terms.C, terms.W / dt, terms.R)  # pyright: ignore


def close_points(filter: Estimator, trace: Trace) -> str | None:
    """Sigma points that lie close together magnify the rounding of the model's values, in their mean."""
    name, eps = number_type(trace)
    if filter.rounding_gain <= _HARMLESS_GAIN:
        return None
    noise = filter.rounding_gain * eps / 2 / MOST_DRIFT
    variances = diagonal(trace.P[1:])
    is_rounded = np.any(
        ((noise * by_errors(filter.plant, trace.x[1:])) ** 2 > variances) & (variances > 0), 1
    )
    if trace.S is not None:
        is_rounded |= np.any((noise * trace.y[1:]) ** 2 > diagonal(trace.S[1:]), 1)
    if not is_rounded.any():
        return None
    return (
        f"Rounding in {name} may decide this estimate. At t = {trace.ts[is_rounded.argmax() + 1]:.6g} the sigma points "
        f"are so close that they magnify it {filter.rounding_gain:.2g} times. "
        + remedy(trace, "Raise `alpha`")
    )


def coarse_output(filter: Estimator, trace: Trace) -> str | None:
    """A measurement and its prediction are rounded too, which is a noise that the filter does not know of."""
    name, eps = number_type(trace)
    if trace.S is not None:
        variances = diagonal(trace.S[1:])
    elif np.ndim(R := getattr(filter, "R", np.inf)) == 2:
        variances = diagonal(np.asarray(R)) / np.diff(trace.ts)[:, None]
    else:
        variances = np.asarray(R) / np.diff(trace.ts)[:, None]
    coarse = (eps * trace.y[1:]) ** 2 > variances
    if not coarse.any():
        return None
    row, i = np.argwhere(coarse)[0]
    y, deviation = trace.y[row + 1, i], np.sqrt(np.broadcast_to(variances, coarse.shape)[row, i])
    return (
        f"Rounding in {name} decides this estimate. At t = {trace.ts[row + 1]:.6g} the output "
        f"{filter.plant.output_names[i]} is {y:.6g}, where numbers are {np.spacing(abs(y)):.2g} apart, but the "
        f"filter trusts it to {deviation:.2g}. "
        + remedy(trace, "Raise `R` or count that output from an origin near its value")
    )
