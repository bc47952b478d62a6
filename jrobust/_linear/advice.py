"""Say which of the three Riccati equations failed, and find values that would work."""

import math

from .._results import RESULT_NAMES, RESULTS, EstimationError, code_of, is_traced
from .auxiliary import ScaledPlant
from .limits import epsilon_of_least_gamma, largest_epsilon, least_gamma, verdict
from .steady import is_stable

_X = "the one for X, which absorbs the uncertainty"
_FORWARD, _BACKWARD = "the forward filter's, for Qf", "the backward filter's, for Qb"
_EQUATIONS = {
    "uncertainty_riccati_failed": _X,
    "riccati_escape": _FORWARD,
    "no_stabilising_solution": _FORWARD,
    "backward_riccati_failed": _BACKWARD,
}


def advise(scaled: ScaledPlant, gamma: float, result: RESULTS, smoothing: bool) -> str:
    name = RESULT_NAMES[int(code_of(result))]
    if name == "max_steps_reached" and scaled.is_robust:
        if scaled.varies:
            return "If it failed at the very start, X(t) needs more pieces than `max_panels`. Raise that."
        return "If it failed at the very start, X(t) settles too slowly for this horizon. Use `steady=True`."
    if name == "inaccurate_solution" and smoothing:
        return (
            "Qb grew too large between measurements, or P0 is huge. Lower P0, or use the H2 smoother, "
            "`gamma=inf`, which has neither limit."
        )
    if name not in _EQUATIONS:
        return ""
    which = f"Of the three Riccati equations, {_EQUATIONS[name]}, failed."
    if scaled.varies:
        remedy = "Lower epsilon, or shorten the record." if _EQUATIONS[name] is _X else "Raise gamma."
        return f"{which} {remedy}"
    if _EQUATIONS[name] is _X:
        return f"{which} {_about_epsilon(scaled, smoothing)}"
    return f"{which} {_about_gamma(scaled, gamma, smoothing)}"


def refuse(scaled: ScaledPlant, gamma: float, result: RESULTS, smoothing: bool) -> None:
    """Raise, with advice, if a concrete `result` is a failure."""
    if not is_traced(result) and code_of(result):
        raise EstimationError(f"{RESULTS[result]} {advise(scaled, gamma, result, smoothing)}".strip(), result)


def _about_epsilon(scaled: ScaledPlant, smoothing: bool) -> str:
    remedy = "Shorten the record, or ignore the uncertainty with `epsilon=None`."
    if not is_stable(scaled.plant.A):
        return f"A is not stable, so no epsilon works in steady state. {remedy}"
    if not (largest := largest_epsilon(scaled)):
        return (
            "‖N (sI − A)⁻¹ E1‖∞ is at least 1: the uncertainty can destabilise the plant, so no "
            f"epsilon works in steady state. {remedy}"
        )
    return f"In steady state epsilon must be below {largest:.6g}.{_best_pair(scaled, smoothing)}"


def _about_gamma(scaled: ScaledPlant, gamma: float, smoothing: bool) -> str:
    match verdict(scaled, math.inf, smoothing):
        case "uncertainty_riccati_failed":
            return f"Raise gamma. {_about_epsilon(scaled, smoothing)}"
        case "no_stabilising_solution":
            return (
                "No gamma works in steady state: y must see every mode that is not stable, and w must excite "
                "every mode on the imaginary axis."
            )
        case "backward_riccati_failed":
            return (
                "No finite gamma works: in reverse time a stable mode is unstable, so y must see every one. "
                "Remove the hidden modes, or use the H2 smoother, `gamma=inf`."
            )
    least = least_gamma(scaled, smoothing)
    where = " at this epsilon" if scaled.is_robust else ""
    text = f"In steady state the least gamma{where} is {least:.6g}."
    if gamma >= least:
        text += " A large P0, gaps or widely spaced samples call for more, and `gamma=inf` always works."
    return text + (_best_pair(scaled, smoothing) if scaled.is_robust else "")


def _best_pair(scaled: ScaledPlant, smoothing: bool) -> str:
    epsilon, gamma = epsilon_of_least_gamma(scaled, smoothing)
    return f" With epsilon = {epsilon:.4g}, any gamma above {1.001 * gamma:.4g} works." * math.isfinite(gamma)
