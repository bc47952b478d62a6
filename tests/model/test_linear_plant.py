"""`LinearPlant`: its conversions, and its use by the nonlinear filters and studies."""

import control
import jax
import numpy as np
import pytest
import scipy.linalg
import scipy.signal
from linear_cases import QUICK, kalman_and_rts, matrices, rich_plant, rich_record
from numpy.testing import assert_allclose, assert_array_equal

import jrobust
from jrobust import LinearPlant

pytestmark = pytest.mark.usefixtures("quick_compilation")


@pytest.mark.parametrize("convert", [LinearPlant.to_control, LinearPlant.to_scipy])
def test_round_trip(convert):
    plant = rich_plant()
    back = LinearPlant.from_state_space(convert(plant), plant.L, inputs=[3])
    for found, expected in zip(matrices(back), matrices(plant), strict=True):
        assert_array_equal(found, expected)


def test_labels_and_known_inputs_come_from_python_control():
    system = control.ss([[-1]], [[2, 3]], [[4]], [[5, 6]], states=["level"], inputs=["valve", "gust"])
    plant = LinearPlant.from_state_space(system, inputs=[0])
    assert (plant.state_names, plant.input_names) == (("level",), ("valve",))
    assert [matrix.item() for matrix in matrices(plant)] == [-1, 3, 4, 6, 1, 2, 5]


def test_python_control_gets_a_continuous_system_whatever_the_names_and_its_defaults(monkeypatch):
    monkeypatch.setitem(control.config.defaults, "control.default_dt", True)
    monkeypatch.setitem(control.config.defaults, "statesp.remove_useless_states", True)
    matrices = np.diag([-1, 0]), [[1, 2], [0, 0]], [[1, 0]], [[0, 1]], np.eye(2)
    names = {"state_names": ["a.x", "b"], "input_names": ["w1", "u.x", "u_x"], "output_names": ["imu.x"]}
    system = LinearPlant(*matrices, Bu=[[3, 4, 5], [0, 0, 0]], **names).to_control()
    assert system.isctime(strict=True) and system.state_labels == ["a.x", "b"]
    assert system.input_labels == ["w1_", "w2", "w1", "u_x_", "u_x"] and system.output_labels == ["imu_x"]
    assert system["imu_x", "w1"](1j) == pytest.approx(3 / (1 + 1j))
    filter = jrobust.StateSpaceFilter(LinearPlant(*matrices), [[-1]], [[1]], [[1], [0]])
    assert filter.to_control().isctime(strict=True)


def test_other_systems_are_refused():
    with pytest.raises(TypeError, match="state-space"):
        LinearPlant.from_state_space(control.tf([1], [1, 1]))
    with pytest.raises(ValueError, match="`D` must have shape"):
        LinearPlant([[-1]], [[1, 0]], [[1]], [[1]], [[1]])


@pytest.mark.parametrize("kind", [jrobust.ExtendedKalmanFilter, jrobust.SDREFilter])
def test_nonlinear_filters_are_the_kalman_filter(kind):
    plant = LinearPlant(**rich_plant().params | {"B": [[1, 0, 0], [3, 0, 0]], "D": [[0, 1, 0], [0, 0, 1]]})
    record = (np.arange(16) / 4, *rich_record(gaps=True)[1:])
    found = jrobust.estimate(kind(plant, Q=1, R=4), jrobust.Samples(*record), x0=[1, 0], P0=1, **QUICK)
    assert_allclose(found.x, kalman_and_rts(plant, record, [1, 0], np.eye(2))[0][0], atol=2e-6)


def test_a_scenario_applies_noise_inputs_and_uncertainty():
    plant, w, u, delta = rich_plant(), np.array([1, -2, 0.5]), np.array([0.7]), np.array([[0.6], [-0.8]])
    scenario = jrobust.Scenario(plant, t1=2, dt=1, x0=[1, 0], x0_hat=None, P0=1, w=w, u=u, delta=delta)
    filter = jrobust.ExtendedRobustFilter(plant, Q=1, R=0.2, gamma=10, epsilon=1)
    run = jrobust.simulate(filter, scenario, key=jax.random.key(0), **QUICK)
    (A, B, C, D, _, Bu, Du), bounds = matrices(plant), plant.uncertainty
    A, C = A + 0.6 * np.array(bounds.E1 @ bounds.N), C - 0.8 * np.array(bounds.E2 @ bounds.N)
    rest = -np.linalg.solve(A, B @ w + Bu @ u)
    x = rest + scipy.linalg.expm(2 * A) @ ([1, 0] - rest)
    assert_allclose(run.x[-1], x, atol=1e-6)
    assert_allclose(run.y[-1], C @ x + D @ w + Du @ u, atol=1e-6)
