"""Optax's optimisers descend, or are refused with the reason."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from textbook import linear_plant

import jrobust
from jrobust._tuning.optimiser import Stepper, check_optimiser

pytestmark = pytest.mark.usefixtures("quick_compilation")

BEST = np.array([1.0, -0.5])
WORKING = {
    "lookahead": lambda: optax.lookahead(optax.sgd(0.5), 3, 0.5),
    "chained lookahead": lambda: optax.chain(optax.clip(1), optax.lookahead(optax.adam(0.2), 3, 0.5)),
    "polyak": optax.polyak_sgd,
    "momo": lambda: optax.contrib.momo(0.5, beta=0.5),
    "lbfgs": optax.lbfgs,
    "noisy": lambda: optax.noisy_sgd(0.5, eta=1e-6, key=jax.random.key(0)),
    "multiple steps": lambda: optax.MultiSteps(optax.sgd(0.5), 2),
    "schedule-free": lambda: optax.contrib.schedule_free_sgd(0.5),
    "plateau": lambda: optax.chain(optax.sgd(0.5), optax.contrib.reduce_on_plateau()),
}
REFUSED = {
    "not called": lambda: optax.adam,
    "sophia": lambda: optax.contrib.sophia(0.1),
    "opaque SAM": lambda: optax.contrib.sam(optax.sgd(0.1), optax.sgd(0.1), opaque_mode=True),
    "per example": lambda: optax.contrib.dpsgd(0.1, 1.0, 0.1, 0),
}


@pytest.mark.parametrize("name", WORKING)
def test_an_optimiser_finds_the_least_of_a_small_risk(name):
    risk = lambda theta, xp: 1e-6 * xp.exp(((theta - BEST) ** 2).sum() / 4)
    check_optimiser(WORKING[name](), 2)
    theta = np.zeros(2)
    stepper = Stepper(WORKING[name](), theta, lambda theta, _: risk(theta, jnp)[None], 1)
    for _ in range(60):
        theta = stepper.step(theta, risk(theta, np), (theta - BEST) / 2, None)
    np.testing.assert_allclose(theta, BEST, atol=0.05)


@pytest.mark.parametrize("name", REFUSED)
def test_an_optimiser_that_needs_more_is_refused_at_once(name):
    plant = linear_plant([[-1]], [[1]])
    scenario = jrobust.Scenario(plant, t1=1, dt=0.1, x0=jrobust.Normal(), x0_hat=None, P0=1)
    kalman = jrobust.ExtendedKalmanFilter(plant, 1, 1)
    with pytest.raises(TypeError, match="`optimiser`.*optax.adam"):
        jrobust.tune(kalman, scenario, key=jax.random.key(0), optimiser=REFUSED[name]())
