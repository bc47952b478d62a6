"""Candidates spread around a filter, for searches that gradients cannot make."""

import numpy as np
from jaxtyping import Float

from .knobs import Knobs, Theta

MOST_ROUNDS = 10
WORTHWHILE = 0.9
"""Scouting goes on while a round lowers the risk to this share."""


def candidates_around(
    knobs: Knobs, centre: Theta, decades: float, count: int, random: np.random.Generator
) -> Float[np.ndarray, "count parameters"]:
    """The centre, then others within `decades` of it. A matrix is scaled as a whole."""
    from scipy.stats import qmc

    offsets = decades * np.log(10) * (2 * qmc.Halton(len(knobs.knobs), rng=random).random(count - 1) - 1)
    return np.vstack([centre, centre + knobs.stretches(offsets) * ~knobs.is_spare])
