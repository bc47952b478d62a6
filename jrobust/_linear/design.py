"""Choose γ and ε for the robust H∞ filter and smoother, from their steady state."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import minimize
from scipy.special import expit, logit

from .._model.arguments import as_array, as_positive, with_array_leaves
from .._model.linear_plant import LinearPlant
from .._results import RESULTS, EstimationError, code_of, is_traced
from .advice import refuse
from .auxiliary import ScaledPlant
from .checks import as_scaled_plant, check_time_invariant
from .deltas import as_deltas
from .limits import (
    LOGITS,
    edge,
    epsilon_of_least_gamma,
    largest_epsilon,
    least_gamma,
    minimise,
    verdict,
    with_epsilon,
)
from .response import peaks, realise
from .steady import steady_state

# At the least γ a Riccati solution is infinite or on the brink, so a chosen γ keeps 5% away.
_MOST_TIGHTNESS = 1 / 1.05

Gain = Callable[[float, float], float]


class TunedPair(NamedTuple):
    """What `best_epsilon` returns.

    Attributes:
        epsilon: The best ε.
        gamma: The γ that was given, or the best one, which may be infinite.
        gain: The pair's `error_response(...).worst`.
    """

    epsilon: float
    gamma: float
    gain: float


def steady_least_gamma(
    plant: LinearPlant, epsilon: Any = None, *, smoother: bool = True, shared: bool | None = None
) -> float:
    """The least γ at which the forward and the backward filter exist in steady state, by bisection.

    The result is feasible, and within a few millionths of the limit unless y barely sees some mode. If no γ
    works, an `EstimationError` says why.

    Args:
        plant: The plant.
        epsilon: None ignores the uncertainty.
        smoother: False asks only for the forward filter.
        shared: As for `RobustHInfFilter`.
    """
    scaled = _as_steady(plant, epsilon, shared, "`least_gamma` without a scenario")
    state = steady_state(scaled, as_array(math.inf, "gamma", finite=False))
    refuse(scaled, math.inf, state.both if smoother else state.forward, smoother)
    return least_gamma(scaled, smoother)


def best_epsilon(
    plant: LinearPlant,
    gamma: Any = None,
    *,
    smoother: bool = True,
    deltas: Any = None,
    shared: bool | None = None,
) -> TunedPair:
    """The ε, and the γ if none is given, with the least worst-case gain from `w` to `z − ẑ` in steady state.

    "Best" is the gain that the estimator has, as `error_response(...).worst` measures it. That is usually far
    below γ, which is only a bound. The search refines the best point of a grid over the feasible values.

    Args:
        plant: A plant with constant `uncertainty`.
        gamma: A fixed γ. By default it is searched as well, from 5% above the least one to infinity.
        smoother: Whether to tune the `RobustHInfSmoother` or the `RobustHInfFilter`.
        deltas: As for `error_response`.
        shared: As for `RobustHInfFilter`.
    """
    scaled = _as_steady(plant, 1.0, shared, "`best_epsilon`")
    if not scaled.is_robust:
        raise ValueError("The plant has no `uncertainty`, so epsilon has no effect. Leave it as None.")
    gain = _worst_gain(scaled, smoother, as_deltas(deltas, plant, scaled.shared))
    if not (largest := largest_epsilon(scaled)):
        refuse(scaled, math.inf, RESULTS.uncertainty_riccati_failed, smoother)
    if gamma is None:
        pair = _search_both(scaled, smoother, gain, largest)
    else:
        gamma = float(as_positive(gamma, "gamma", allow_infinite=True))
        pair = _search_epsilon(scaled, smoother, gain, largest, gamma)
    if not math.isfinite(pair.gain):
        raise EstimationError(
            "The error is unstable at one of the `deltas` for every epsilon. Keep them inside the unit ball.",
            RESULTS.unstable_system,
        )
    return TunedPair(*map(float, pair))


def _as_steady(plant: LinearPlant, epsilon: Any, shared: bool | None, name: str) -> ScaledPlant:
    scaled = as_scaled_plant(plant, epsilon, shared)
    if is_traced(scaled):
        raise TypeError(f"{name} searches in Python, so call it outside jit, vmap and grad.")
    if scaled.is_robust:
        check_time_invariant(plant, name)
    return with_array_leaves(scaled)


def _worst_gain(scaled: ScaledPlant, smoother: bool, deltas: Any) -> Gain:
    def gain(epsilon: float, level: float) -> float:
        trial, gamma = with_epsilon(scaled, epsilon), as_array(level, "gamma", finite=False)
        state = steady_state(trial, gamma)
        if code_of(state.result(smoother, gamma)):
            return math.inf
        return float(
            np.max(np.asarray(peaks(trial.plant, realise(trial, gamma, state, smoother), deltas)[0]))
        )

    return gain


def _search_epsilon(
    scaled: ScaledPlant, smoother: bool, gain: Gain, largest: float, gamma: float
) -> TunedPair:
    grid = LOGITS
    if math.isfinite(gamma):
        # The feasible interval can be narrow, so find it from the ε that is the last to remain.
        safest = epsilon_of_least_gamma(scaled, smoother)[0]
        trial, level = with_epsilon(scaled, safest), as_array(gamma, "gamma")
        refuse(trial, gamma, steady_state(trial, level).result(smoother, level), smoother)
        works = lambda epsilon: verdict(with_epsilon(scaled, epsilon), gamma, smoother) == "successful"
        low, high = (logit(edge(works, safest, largest * expit(end)) / largest) for end in LOGITS[[0, -1]])
        grid = np.linspace(low, high, len(LOGITS) + 2)[1:-1]
    place, least = minimise(lambda place: gain(largest * expit(place), gamma), grid)
    return TunedPair(largest * expit(place), gamma, least)


def _search_both(scaled: ScaledPlant, smoother: bool, gain: Gain, largest: float) -> TunedPair:
    """Search `logit(ε / largest)` and the tightness `least γ / γ`, in which the feasible set is a box."""
    least_at: dict[float, float] = {}

    def pair_at(point: Any) -> TunedPair:
        epsilon, tightness = largest * expit(point[0]), point[1]
        if tightness > 0 and epsilon not in least_at:
            least_at[epsilon] = least_gamma(with_epsilon(scaled, epsilon), smoother, 1e-5)
        gamma = least_at[epsilon] / tightness if tightness > 0 else math.inf
        return TunedPair(epsilon, gamma, gain(epsilon, gamma))

    grid = [(place, tightness) for place in LOGITS for tightness in np.linspace(0, _MOST_TIGHTNESS, 4)]
    best = np.array(min(grid, key=lambda point: pair_at(point).gain))
    if not math.isfinite(reference := pair_at(best).gain) or reference == 0:
        return pair_at(best)
    inward = np.where(best > [0, 0.5], -1, 1) * [0.5, 0.2]
    simplex = np.vstack([best, best + np.diag(inward)])
    found = minimize(
        lambda point: pair_at(point).gain / reference,
        best,
        method="Nelder-Mead",
        bounds=[(LOGITS[0], LOGITS[-1]), (0, _MOST_TIGHTNESS)],
        options={"initial_simplex": simplex, "xatol": 1e-2, "fatol": 1e-4, "maxfev": 150},
    )
    return pair_at(found.x)
