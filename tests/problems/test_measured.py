"""The extended Kalman filter on real logs, against a separate program that shares no code with jrobust.

That ran the equations of docs/equations.md in NumPy and SciPy, and for attitude a multiplicative filter in plain JAX.
"""

import numpy as np
import pytest

import jrobust
from experiments.attitude import load, rms_degrees


def rms(errors, ts, start):
    return np.sqrt(np.mean(np.sum(np.asarray(errors)[ts >= start] ** 2, axis=1)))


@pytest.fixture(scope="module")
def pendulum(data_folder):
    plant = jrobust.problems.pendulum().plant
    log = jrobust.read_log(data_folder / "double_pendulum.csv", plant, reference=["theta2"])

    def run(plant, x0=(), P0=()):
        start = {"x0": [log.ys[0, 0], np.pi, 0, 0, *x0], "P0": [0.01, 0.25, 64, 64, *P0]}
        x = jrobust.estimate(jrobust.ExtendedKalmanFilter(plant, 1, 1e-6), log.samples(), **start).x
        return rms(x[:, 1:2] - log.reference, log.ts, 2), x[-1, 4:]

    return plant, run


def test_the_unmeasured_arm_is_recovered(pendulum):
    plant, run = pendulum
    assert run(plant)[0] == pytest.approx(0.003166, rel=1e-3)


@pytest.mark.usefixtures("quick_compilation")
def test_a_wrong_mass_hurts_until_it_is_estimated(pendulum):
    plant, run = pendulum
    heavy = 1.3 * plant.params["m2"]
    assert run(plant.replace(params={"m2": heavy}))[0] == pytest.approx(0.0732, rel=0.01)
    error, (mass,) = run(jrobust.augment(plant, ["m2"]), [heavy], [0.05**2])
    assert (error, mass) == pytest.approx((0.003207, 0.13758), rel=1e-3)


@pytest.fixture(scope="module")
def robot(data_folder):
    plant = jrobust.problems.robot().plant
    log = jrobust.read_log(data_folder / "labyrinth_uwb.csv", plant, reference=["x_true", "y_true"])

    def run(plant, x0=(), P0=(), method=jrobust.estimate):
        start = {"x0": [*log.reference[0], 0, *x0], "P0": [0.01, 0.01, np.pi**2, *P0]}
        found = method(jrobust.ExtendedKalmanFilter(plant, [1e-4, 1e-4, 0.01], 0.01), log.samples(), **start)
        return rms(found.z - log.reference, log.ts, 20), found.x[-1, 3:]

    return plant, run


@pytest.mark.slow
@pytest.mark.usefixtures("quick_compilation")
def test_the_robot_is_located_and_better_by_smoothing(robot):
    plant, run = robot
    assert run(plant)[0] == pytest.approx(0.15750, rel=1e-3)
    assert run(plant, method=jrobust.smooth)[0] < 0.95 * 0.15750


@pytest.mark.usefixtures("quick_compilation")
def test_the_robots_bias_and_wheel_base_are_estimated(robot):
    plant, run = robot
    error, ends = run(jrobust.augment(plant, ["bias", "base"]), [0, 0.176], [0.2**2, 0.02**2])
    assert (error, *ends) == pytest.approx((0.08185, 0.1102, 0.1600), rel=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("hold", "expected"),
    [("forward", [1.777, 3.202, 6.025, 6.669]), ("backward", [1.691, 1.773, 5.796, 6.558])],
)
def test_attitude_on_a_real_imu(trials, hold, expected):
    filter = jrobust.problems.attitude().filters["kalman"]
    assert [rms_degrees(filter, trial, hold) for trial in trials] == pytest.approx(expected, rel=1e-3)


@pytest.mark.slow
def test_the_filter_for_a_moving_imu_meets_its_target(trials):
    filter = jrobust.problems.attitude().filters["moving"]
    assert np.mean([rms_degrees(filter, trial) for trial in trials]) < 2.7


@pytest.fixture(scope="module")
def trials(data_folder):
    """Of one length, so that they share a compiled program."""
    paths = sorted((data_folder / "broad").glob("*.mat"))
    return [load(path, rows=54_000) for path in paths]
