"""The plots show the numbers that they are given."""

import dataclasses
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pytest
from textbook import linear_plant

import jrobust
from jrobust import plot
from jrobust._tuning.feasibility import FeasibleRegion
from jrobust._tuning.margin import Margin

pytestmark = pytest.mark.usefixtures("quick_compilation")

SAVED = Path(__file__).parents[1] / "saved"
PLANT = linear_plant([[0]], [[1]], state_names=["$angle"], angle_states=[0])


@pytest.fixture(autouse=True)
def draw_and_close():
    yield
    for number in plt.get_fignums():
        plt.figure(number).canvas.draw()
    plt.close("all")


def test_estimates_errors_and_innovations():
    filter, ys = jrobust.ExtendedKalmanFilter(PLANT, 1, 1), np.array([3.0, 3.1, 50, 3.2])
    found = jrobust.estimate(filter, jrobust.Samples(np.arange(4), ys), x0=[3], P0=1, gate=0.99)
    reference = np.array([[3], [np.nan], [3.2 - 2 * np.pi], [3.2 - 2 * np.pi]])
    estimate, truth, rejected = plot.estimate(found, PLANT, reference=reference)[0].lines
    np.testing.assert_allclose(estimate.get_ydata(), found.x[:, 0])
    np.testing.assert_allclose(truth.get_ydata(), [3, 3.2, 3.2])
    assert rejected.get_xdata().tolist() == [2]
    own = plt.subplots()[1]
    assert plot.errors(found, PLANT, reference=reference, axes=own)[0] is own
    np.testing.assert_allclose(
        own.lines[0].get_ydata(), truth.get_ydata() - np.asarray(found.x)[[0, 2, 3], 0]
    )
    assert plot.innovations(jrobust.diagnostics(filter, found)).lines[0].get_xdata().tolist() == [0, 1, 3]
    with pytest.raises(ValueError, match="no errors to plot"):
        plot.errors(found)


def test_a_study_shows_its_failures():
    ax = plot.study(jrobust.load_study(SAVED / "study-1.npz"))
    assert [label.get_text() for label in ax.get_xticklabels()] == ["fine", "bad\n4 failed"]


def test_a_tuning_history():
    tuned = jrobust.load_tuned(SAVED / "tuning-1.npz", jrobust.ExtendedKalmanFilter(PLANT, 1, 1))
    risk, Q = plot.tuning(tuned)
    assert np.array_equal(risk.lines[0].get_ydata(), tuned.losses) and Q.get_ylabel() == "Q"
    assert len(risk.lines) == 1
    for ax in plot.tuning(dataclasses.replace(tuned, chosen_step=1)):
        assert list(ax.lines[-1].get_xdata()) == [1, 1]


def test_margins_side_by_side():
    factors = np.array([0, 0.5, 1, 1.5])
    margins = {
        "$a": Margin(0.9, 10, None, factors, np.array([0, 1, 50, np.inf])),
        "b": Margin(np.inf, 10, None, factors, np.array([1.0, 2, 3, 4])),
    }
    ax = plot.margin(margins)
    (first, second), labels = ax.get_legend_handles_labels()
    assert labels == [r"\$a: margin ≤ 0.9", "b: limit not reached"]
    np.testing.assert_array_equal(
        [first.get_ydata(), second.get_ydata()], [[np.nan, 1, 50, np.nan], [1, 2, 3, 4]]
    )
    assert [line.get_xdata().tolist() for line in ax.lines if line.get_marker() == "x"] == [[1.5]]
    assert plot.margin(margins["b"]).get_legend_handles_labels()[1] == ["limit not reached"]


def test_a_feasible_region_masks_what_does_not_exist():
    energy = np.array([[np.inf, 2], [3, 4], [np.inf, np.inf]])
    region = FeasibleRegion(np.array([1, 10]), np.array([1, 2, 4]), "mu", np.isfinite(energy), energy, energy)
    ax = plot.feasible_region(region)
    assert np.array_equal(ax.collections[0].get_array().mask, np.isinf(energy)) and ax.get_ylabel() == "μ"


@pytest.mark.slow
def test_gain_against_frequency():
    plant = jrobust.LinearPlant([[-1]], [[1]], [[1]], [[0]], [[1]])
    omegas = np.array([0.1, 1, 10])
    response = jrobust.error_response(jrobust.StateSpaceFilter(plant, [[-1]], [[0]], [[1]]), omegas)
    np.testing.assert_allclose(plot.gain(response).lines[0].get_ydata(), (1 + omegas**2) ** -0.5)


@pytest.mark.parametrize("kind", [jrobust.Samples, jrobust.Signal])
def test_an_estimate_shows_the_measurements_and_the_residuals(kind):
    record = kind(np.arange(4), [3.0, 3.1, 2.5, 3.2])
    found = jrobust.estimate(jrobust.ExtendedKalmanFilter(PLANT, 1, 1), record, x0=[3], P0=1)
    (state,) = plot.estimate(found, PLANT, record=record)
    _, output, residual = state.figure.axes
    measured, predicted = (line.get_ydata() for line in output.lines)
    # The state stands still, so a sample is predicted by the estimate before it.
    expected = np.append(3, found.x[:-1, 0]) if kind is jrobust.Samples else found.x[:, 0]
    np.testing.assert_allclose([measured, predicted], [record.ys[:, 0], expected])
    np.testing.assert_allclose(residual.lines[-1].get_ydata(), measured - expected, atol=1e-12)
    own = plt.subplots()[1]
    assert plot.estimate(found, PLANT, record=record, axes=own)[0] is own and own.figure.axes == [own]


@pytest.mark.slow
def test_a_quaternion_has_four_panels_of_states_and_three_of_errors():
    plant = jrobust.Plant(lambda t, x, u, p: 0 * x, lambda t, x, u, p: 0 * x[:1], 4, quaternions=[range(4)])
    filter = jrobust.ExtendedKalmanFilter(plant, 0, 1)
    found = jrobust.estimate(filter, jrobust.Samples([0, 1], [0, 0]), x0=[1, 0, 0, 0], P0=0.01)
    turned = np.array([np.cos(0.1), np.sin(0.1), 0, 0])
    reference = np.array([turned, -turned])
    truths = [ax.lines[1].get_ydata() for ax in plot.estimate(found, plant, reference=reference)]
    np.testing.assert_allclose(np.transpose(truths), [turned, turned], atol=1e-12)
    errors = [ax.lines[0].get_ydata() for ax in plot.errors(found, plant, reference=reference)]
    np.testing.assert_allclose(np.transpose(errors), [[0.2, 0, 0]] * 2, atol=1e-12)
