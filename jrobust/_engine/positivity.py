"""Keep every `P` of a run positive, or end the run."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool

from .._results import RESULTS
from .roots import least_variance
from .state import Joint, Progress
from .symmetric import Packed, diagonal, pack, restore_positivity, unpack

_SLIP = 1e-2


def kept_positive(progress: Progress, before: Joint) -> Progress:
    """Where a variance touches zero, the error of a step may leave it just below. Any more than that is a failure."""
    for now, earlier in zip(progress.y.beliefs, before.beliefs):
        progress = progress.failing(_is_negative(now.P, earlier.P), RESULTS.negative_variance)
    return progress._replace(y=progress.y.map_P(_repaired))


def _is_negative(P: Packed, before: Packed) -> Bool[Array, ""]:
    variances = diagonal(P)
    is_negative = (variances < -_SLIP * diagonal(before)) & (variances < -(_SLIP**2) * variances.sum())
    return jnp.any(is_negative & (variances < -least_variance(P)))


def _repaired(packed: Packed) -> Packed:
    P = unpack(packed)
    if P.dtype == jnp.float64:
        return pack(jnp.where(np.eye(len(P), dtype=bool) & (P < 0), 0, P))
    # In float32, rounding alone can make an ill-conditioned P indefinite.
    return pack(restore_positivity(P))
