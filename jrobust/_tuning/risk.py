"""How the energies of many draws become one number to lower."""

import math
from typing import Literal

import numpy as np
from jaxtyping import Float

Risk = Literal["max", "cvar", "mean"]
HARDEST = 64
_SHARPNESS = 16
_TAIL = 0.05


def n_relevant(risk: Risk, n_draws: int) -> int:
    """How many of the worst draws the risk depends on, and so need a gradient."""
    return {"max": min(HARDEST, n_draws), "cvar": math.ceil(_TAIL * n_draws), "mean": n_draws}[risk]


def exponent(risk: Risk) -> int:
    """Each risk is a power mean of its relevant draws."""
    return _SHARPNESS if risk == "max" else 1


def risk_and_weights(
    risk: Risk, energies: Float[np.ndarray, " worst"]
) -> tuple[float, Float[np.ndarray, " worst"]]:
    """The risk over the relevant draws, and the derivative of its logarithm in each one's energy."""
    return power_mean(energies, exponent(risk))


def power_mean(
    energies: Float[np.ndarray, " worst"], power: float
) -> tuple[float, Float[np.ndarray, " worst"]]:
    """With the derivative of its logarithm in each energy."""
    largest = energies.max()
    if not 0 < largest < math.inf:
        return float(largest), np.zeros_like(energies)
    ratios = energies.astype(np.float64) / largest
    total = np.sum(ratios**power)
    return float(largest * (total / len(ratios)) ** (1 / power)), ratios ** (power - 1) / (total * largest)
