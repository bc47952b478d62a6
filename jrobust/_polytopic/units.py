"""Units in which the matrices of a design are of order one, so that the user's units decide nothing."""

from typing import NamedTuple

import jax
import numpy as np

from .plants import Plants
from .systems import Matrix, StrictlyProper, inverse_root, typical_rate, whitening
from .worst_case import sample_weights


class Units(NamedTuple):
    """Multiplies time by `rate`, `x` by `states`, `y` by `measurements` and `z²` by `1 / variance`."""

    rate: float
    states: Matrix
    measurements: Matrix
    variance: float = 1.0

    def scale_plants(self, plants: Plants) -> Plants:
        A, B, L = (
            StrictlyProper(plants.A, plants.B, plants.L)
            .transformed(self.states)
            .in_units(self.rate, self.variance)
        )
        C = self.measurements @ plants.C @ np.linalg.inv(self.states)
        return Plants(A, B, C, np.sqrt(self.rate) * self.measurements @ plants.D, L)

    def scale_filter(self, filter: StrictlyProper) -> StrictlyProper:
        A, B, C = filter.transformed(self.states)
        return StrictlyProper(
            A / self.rate, B @ np.linalg.inv(self.measurements) / self.rate, C / self.variance**0.5
        )

    def deliver(self, filter: StrictlyProper) -> StrictlyProper:
        """The filter in the user's units, rounded as JAX will store it: proofs are about that filter."""
        A, B, C = filter.transformed(np.linalg.inv(self.states))
        dtype = jax.dtypes.canonicalize_dtype(np.float64)
        exact = A * self.rate, B @ self.measurements * self.rate, C * self.variance**0.5
        return StrictlyProper(*(M.astype(dtype).astype(np.float64) for M in exact))


def natural_units(plants: Plants) -> Units:
    """Poles around one, and the identity for the state covariance and the measurement noise."""
    rate = typical_rate(plants.A)
    noise = rate * np.mean(plants.D @ plants.D.mT, axis=0)
    size = np.sqrt(np.diag(noise))
    if not size.all() or np.linalg.eigvalsh(noise / np.outer(size, size))[0] < 1e-12:
        raise ValueError(
            "D D' is singular, so some combination of the measurements is free of noise and the best filter "
            "has infinite gain. Give every measurement some noise of its own, as a further column of B and D."
        )
    measurements = inverse_root(noise)
    # The centre counts too, because it can be far less damped than any vertex.
    probes = StrictlyProper(plants.A, plants.B, plants.L).at(sample_weights(len(plants.A), 0))
    states = whitening(probes.in_units(rate, 1.0))
    return Units(rate, states, measurements)
