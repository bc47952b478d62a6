"""Tuning, attacks and guarantees on equations that are too stiff for the explicit method."""

import jax
import numpy as np
import pytest
from textbook import linear_plant

import jrobust

KEY = jax.random.key(0)
# The fast state follows the slow one within 1e-7 s, so the filter is that of the slow state alone.
STIFF = linear_plant([[-1, 0], [1e7, -1e7]], [[0, 1]], G=[[1], [0]], L=[[1, 0]])
SLOW = linear_plant([[-1]], [[1]])


def scenario(plant, **fields):
    start = {"x0": np.ones(plant.n_states), "x0_hat": np.zeros(plant.n_states), "P0": 1}
    return jrobust.Scenario(plant, t1=1, dt=0.5, **start | fields)


@pytest.mark.slow
def test_a_guarantee():
    filters = [jrobust.ExtendedHInfFilter(plant, 1, 0.1, 3) for plant in (STIFF, SLOW)]
    stiff, slow = (jrobust.guarantee(f, scenario(f.plant, w=[0.3]), key=KEY) for f in filters)
    assert stiff.simulation.error_energy == pytest.approx(float(slow.simulation.error_energy), rel=1e-4)


@pytest.mark.slow
def test_an_attack_finds_the_edge():
    filter = jrobust.ExtendedKalmanFilter(STIFF, 1, 0.1)
    found = jrobust.worst_case(
        filter, scenario(STIFF, w=jrobust.Uniform(-1, 2)), key=KEY, n_starts=8, steps=4
    )
    edge = jrobust.simulate(jrobust.ExtendedKalmanFilter(SLOW, 1, 0.1), scenario(SLOW, w=[2]), key=KEY)
    assert found.lower_bound == pytest.approx(float(edge.error_energy), rel=1e-4)


@pytest.mark.slow
def test_tuning_across_long_gaps_finds_the_variance():
    # After each gap the state is stationary, with the variance Q / 2.
    ys = np.array([1.0, -2, 0.5, 3])
    record = jrobust.Samples(1e6 * np.arange(5), np.r_[np.nan, ys])
    filter = jrobust.ExtendedKalmanFilter(SLOW, 1, 0.1)
    recording = jrobust.Recording(record, x0=[0], P0=1)
    tuned = jrobust.tune(filter, recording, validation=recording, over="Q", key=KEY, steps=40)
    assert float(np.squeeze(tuned.filter.Q)) == pytest.approx(2 * (np.mean(ys**2) - 0.1), rel=0.05)
