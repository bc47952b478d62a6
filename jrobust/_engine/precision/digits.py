"""The digits that `P` loses when a measurement makes it collapse."""

import numpy as np
from scipy.linalg import expm

from ..filter import Estimator
from ..riccati import RiccatiTerms
from .trace import (
    PROBES,
    Indices,
    Trace,
    diagonal,
    floored_inverse,
    is_nearly_singular,
    number_type,
    remedy,
    spread,
    steps_in,
    terms_around,
)

# The share of a variance that may be lost.
_MOST_LOST = 0.02
# By about these factors the effects of rounding, and of a step's error, may exceed what a variance's fall suggests.
_ROUNDING_MARGIN, _STEP_MARGIN = 30, 4
# A sample can cost digits only if the predicted output's variance is this many times its own.
_PRECISE = 10
_LEAST_UNEXPLAINED = 0.01


def collapse(eps: float, rtol: float) -> float:
    """The share of itself to which a variance must fall, from one row to the next, for digits to be lost."""
    return max(_ROUNDING_MARGIN * eps, _STEP_MARGIN * rtol) / _MOST_LOST


def _rows_that_may_lose_digits(trace: Trace) -> Indices:
    """Those at which a variance collapses, and some at which a covariance is nearly singular."""
    eps, rows = number_type(trace)[1], np.arange(1, len(trace.ts))
    least, suspects = _ROUNDING_MARGIN * eps / _MOST_LOST, []
    some = np.unique(np.r_[rows[: PROBES // 4], spread(rows, PROBES // 4)])
    singular = is_nearly_singular(trace.P[some], least)
    if trace.S is not None:
        variances, innovations = diagonal(trace.P), diagonal(trace.S)
        falls = variances[1:] < collapse(eps, trace.rtol) * variances[:-1]
        if trace.ts[1] == trace.ts[0]:
            # P0 itself is exact, so the first sample rounds only its gain, which counts squared.
            falls[0] = variances[1] < eps * least * variances[0]
        after_gaps = np.nonzero(innovations[3:] < least * innovations[2:-1])[0] + 2
        suspects = np.union1d(np.nonzero(falls)[0] + 1, after_gaps)[: PROBES // 2]
        singular |= is_nearly_singular(trace.S[some], least)
    return np.union1d(suspects, some[singular]).astype(int)


def lost_digits(filter: Estimator, trace: Trace) -> str | None:
    """`P` has an error of `eps σᵢ σⱼ`. Compare what a measurement makes of that with what it leaves of `P`."""
    rows, (name, eps) = _rows_that_may_lose_digits(trace), number_type(trace)
    if not len(rows):
        return None
    (before, terms), present = terms_around(filter, trace, rows), ~np.isnan(trace.y[rows])
    C = np.where(present[:, :, None], terms.C, 0)
    after = trace.P[rows].astype(float)
    R = np.where(present[:, :, None] & present[:, None, :], terms.R, np.eye(present.shape[1]))
    Phi, earlier, P = np.eye(after.shape[1]), after, after
    if trace.S is not None:
        earlier = trace.P[rows - 1].astype(float)
        spans = trace.ts[rows] - trace.ts[rows - 1]
        if filter.plant.dt is None:
            Phi, noise = _discretised(before, terms, spans)
        else:
            Phi, noise = _repeated(before, steps_in(filter.plant, spans).astype(int))
        P = Phi @ earlier @ Phi.mT + noise

    def amplified(M: np.ndarray) -> np.ndarray:
        """What a unit relative error, in this row's `P` or the one before, may do to the diagonal of `M P M'`."""
        bound = lambda M, P: (np.abs(M) @ np.sqrt(np.abs(diagonal(P)))[:, :, None])[:, :, 0] ** 2
        return np.maximum(bound(M, P), bound(M @ Phi, earlier))

    # The gain rests on C P C', which by the k-th row may have fallen to R / k.
    predicted = C @ P @ C.mT
    weights = diagonal(floored_inverse(predicted + R / trace.counts[rows, None, None]))
    is_rounded = eps * np.sum(amplified(C) * weights, 1) > _MOST_LOST
    is_truncated = np.zeros_like(is_rounded)
    if trace.S is not None:
        K = P @ C.mT @ floored_inverse(predicted + R)
        kept, variances = np.eye(after.shape[1]) - K @ C, np.abs(diagonal(after))
        left = np.maximum(variances * _unexplained(after), np.finfo(trace.x.dtype).tiny)
        # A variance that only the dynamics have made small is no casualty of the sample.
        is_precise = np.sum(floored_inverse(R) * predicted, (1, 2)) > _PRECISE
        is_rounded |= is_precise & np.any(eps * (amplified(kept) + eps * diagonal(P)) > _MOST_LOST * left, 1)
        # The integration's error is often far below its tolerance, so it counts only if it shows.
        shown = np.abs(diagonal(kept @ P @ kept.mT + K @ R @ K.mT - after))
        is_truncated = is_precise & np.any(
            np.minimum(trace.rtol * amplified(kept), shown) > _MOST_LOST * variances, 1
        )
    if not np.any(is_rounded | is_truncated):
        return None
    first = np.argmax(is_rounded | is_truncated)
    limit = f"the digits of {name}" if is_rounded[first] else f"steps with `rtol` = {trace.rtol:.2g}"
    advice = "Lower `P0` to the square of the largest error that `x0` may have"
    return (
        f"At t = {trace.ts[rows[first]]:.6g} the filter's P is too large beside R for {limit}, so the filtered "
        "estimate and its P are inaccurate until that is forgotten. A huge `P0` does this, as may a long gap or a "
        "tiny `R`. " + remedy(trace, advice if is_rounded[first] else f"{advice}, or lower `rtol`")
    )


def _discretised(
    before: RiccatiTerms, after: RiccatiTerms, spans: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The transition of the mean `A`, and its noise by Simpson's rule."""
    spans = spans.astype(float)[:, None, None]
    half, W = expm(np.nan_to_num((before.A + after.A) * spans / 4)), np.asarray(before.W + after.W) / 2
    Phi = half @ half
    return Phi, (W + 4 * half @ W @ half.mT + Phi @ W @ Phi.mT) * spans / 6


def _repeated(terms: RiccatiTerms, counts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The transition and the noise of so many steps in discrete time, by repeated squaring."""
    A, W = np.nan_to_num(terms.A), np.asarray(terms.W)
    Phi, noise = np.broadcast_to(np.eye(A.shape[1]), A.shape), np.zeros_like(W)
    while counts.any():
        is_odd = (counts % 2 == 1)[:, None, None]
        Phi, noise = np.where(is_odd, A @ Phi, Phi), np.where(is_odd, A @ noise @ A.mT + W, noise)
        A, W = A @ A, A @ W @ A.mT + W
        counts = counts // 2
    return Phi, noise


def _unexplained(P: np.ndarray) -> np.ndarray:
    """The share of each variance that the other states leave."""
    return np.fmax(1 / (diagonal(floored_inverse(P)) * diagonal(P)), _LEAST_UNEXPLAINED)
