"""Where the steady-state design stops being feasible.

The searches run in Python around one compiled solve, so they need concrete values.
"""

import dataclasses
import math
from collections.abc import Callable

import numpy as np
from scipy.optimize import minimize_scalar
from scipy.special import expit

from .._model.arguments import as_array, float_type
from .._results import RESULT_NAMES, code_of
from .auxiliary import ScaledPlant
from .steady import steady_state

LOGITS = np.linspace(-12.0, 6.0, 19)
"""Places to try ε, as `logit(ε / largest ε)`. They crowd towards both ends, where good values often lie."""


def with_epsilon(scaled: ScaledPlant, epsilon: float) -> ScaledPlant:
    return dataclasses.replace(scaled, epsilon=as_array(epsilon, "epsilon"))


def verdict(scaled: ScaledPlant, gamma: float, backward: bool) -> str:
    """The name of the steady state's result."""
    state = steady_state(scaled, as_array(gamma, "gamma", finite=False))
    return RESULT_NAMES[int(code_of(state.both if backward else state.forward))]


def edge(holds: Callable[[float], bool], inside: float, outside: float, tolerance: float = 1e-7) -> float:
    """The last positive value that `holds` on the way from `inside` to `outside`, to a relative tolerance."""
    while abs(math.log(inside / outside)) > tolerance:
        middle = math.sqrt(inside * outside)
        inside, outside = (middle, outside) if holds(middle) else (inside, middle)
    return inside


def least_gamma(scaled: ScaledPlant, backward: bool, tolerance: float = 1e-7) -> float:
    """Infinite if no γ works."""
    works = lambda gamma: verdict(scaled, gamma, backward) == "successful"
    return edge(works, _huge(), 1 / _huge(), tolerance) if works(_huge()) else math.inf


def largest_epsilon(scaled: ScaledPlant) -> float:
    """`X` exists while `‖N (sI − A)⁻¹ [ε B, E1]‖∞ < 1`, so below some ε. Zero if it never does."""
    works = lambda epsilon: (
        verdict(with_epsilon(scaled, epsilon), math.inf, False) != "uncertainty_riccati_failed"
    )
    return edge(works, 1 / _huge(), _huge()) if works(1 / _huge()) else 0.0


def epsilon_of_least_gamma(scaled: ScaledPlant, backward: bool) -> tuple[float, float]:
    """The ε that admits the least γ, and that γ, which is infinite if no pair works."""
    largest = largest_epsilon(scaled)
    if not largest:
        return math.nan, math.inf
    gamma_at = lambda logit: least_gamma(with_epsilon(scaled, largest * expit(logit)), backward, 1e-5)
    logit, gamma = minimise(gamma_at, LOGITS)
    return largest * expit(logit), gamma


def minimise(cost: Callable[[float], float], grid: np.ndarray) -> tuple[float, float]:
    """The best point of a grid, refined between its neighbours, and the cost there."""
    costs = [cost(point) for point in grid]
    k = int(np.argmin(costs))
    if not math.isfinite(costs[k]):
        return grid[k], math.inf
    bounds = grid[max(k - 1, 0)], grid[min(k + 1, len(grid) - 1)]
    finite_cost = lambda point: min(cost(point), 10 * costs[k])
    found = minimize_scalar(finite_cost, bounds=bounds, options={"xatol": 1e-4 * (bounds[1] - bounds[0])})
    return (found.x, found.fun) if found.fun < costs[k] else (grid[k], costs[k])  # pyright: ignore


def _huge() -> float:
    return 1e30 if float_type() == np.float64 else 1e9
