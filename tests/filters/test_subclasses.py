"""Filters that users write."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import textbook
from numpy.testing import assert_allclose

import jrobust

A, B, C, Q, R = textbook.random_system(0)
TS, YS, US, _ = textbook.random_log(0)
START = {"x0": np.array([1.0, 0, -1]), "P0": np.eye(3) / 2}


class Sceptic(jrobust.AbstractNonlinearFilter):
    """Its update takes `R` to be larger. `mu` is no scale of a robust filter here, and is negative."""

    mu: jax.Array
    weights: float = 1.0
    mean: float = 0.0

    def __init__(self, plant, Q, R, mu):
        super().__init__(plant, Q, R)
        self.mu = jnp.asarray(mu)

    def terms(self, t, x, u, spacing):
        return self.jacobian_terms(t, x, u)

    def update(self, t, x, P, u, measurement):
        return jrobust.ExtendedKalmanFilter(self.plant, self.Q, (1 - self.mu) * self.R).update(
            t, x, P, u, measurement
        )


@pytest.mark.slow
def test_the_smoother_follows_an_update_of_the_user_s_and_a_field_s_name_means_nothing():
    filter = Sceptic(textbook.linear_plant(A, C, B), Q, R, mu=-3.0)
    found = jrobust.smooth(filter, jrobust.Samples(TS, YS, US), **START)
    x, P = textbook.kalman(A, B, C, Q, 4 * R, TS, YS, US, *START.values())[1]
    assert_allclose(found.x, x, atol=1e-6)
    assert_allclose(found.P, P, atol=1e-6)
    assert jrobust.diagnostics(filter, found.forward).caveat is None
