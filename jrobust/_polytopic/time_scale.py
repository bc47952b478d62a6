"""The search for the time scale α, on which Lee and Huang's bound depends though the H2 norm does not."""

import numpy as np
import scipy.optimize

from .feasibility import is_infeasible
from .solver import dense_entries
from .synthesis import Candidate, Synthesis

_STEP = np.log(4)
_MAX_STEPS = 7
# Above this size a solve takes seconds, and the last fraction of a percent is not worth eight more.
_CHEAP = 3e5


def search_time_scale(synthesis: Synthesis) -> Candidate:
    """Walk downhill in log α from the plant's own time scale, then close in on the minimum."""
    count, n, m = synthesis.plants.B.shape
    tried: dict[float, Candidate] = {}

    def cost(log_alpha: float) -> float:
        if log_alpha not in tried:
            alpha = np.exp(log_alpha)
            tried[log_alpha] = (
                Candidate() if is_infeasible(synthesis.plants.A, alpha) else synthesis.attempt(alpha)
            )
        # Bounded, so that an infeasible α is merely bad.
        return -1 / max(tried[log_alpha].claimed, 1e-12)

    steps = sorted(range(-_MAX_STEPS, _MAX_STEPS + 1), key=abs)
    step = next((k for k in steps if cost(k * _STEP) < 0), None)
    if step is None:
        return Candidate()
    for direction in (-1, 1):
        while abs(step) < _MAX_STEPS and cost((step + direction) * _STEP) < 1.0001 * cost(step * _STEP):
            step += direction
    if dense_entries(count, 4 * n + m) < _CHEAP:
        bracket = (step - 1) * _STEP, (step + 1) * _STEP
        scipy.optimize.minimize_scalar(cost, bounds=bracket, options={"xatol": 0.05, "maxiter": 8})
    # The user's own unit of time is tried too, so that the search cannot lose to the printed condition.
    cost(np.log(synthesis.units.rate))

    best = Candidate()
    for log_alpha in sorted(tried, key=cost)[:3]:
        if tried[log_alpha].claimed < 0.9999 * best.proven:
            best = min(best, synthesis.solve(np.exp(log_alpha), tried[log_alpha]), key=lambda c: c.proven)
    return min([best, *tried.values()], key=lambda c: c.proven)
