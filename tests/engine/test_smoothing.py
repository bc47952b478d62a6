"""`smooth` where covariances are huge or singular, against least squares in exact arithmetic."""

import equinox as eqx
import jax
import numpy as np
import pytest
from least_squares import fit_samples, fit_signal
from scipy.linalg import expm
from textbook import kalman, linear_plant

import jrobust
from jrobust import ExtendedKalmanFilter, Samples, Signal

# The forward filter of the vaguest starts does lose its digits, and says so.
pytestmark = [pytest.mark.usefixtures("quick_compilation"), pytest.mark.filterwarnings("ignore:.*Lower `P0`")]

TS = np.arange(40) / 10
YS = (1 + 2 * TS + np.random.default_rng(0).normal(size=40))[:, None]
MOVING, STIFF, POSITION = np.array([[0, 1.0], [0, 0]]), np.array([[0, 1], [-2, -20.1]]), np.array([[1.0, 0]])
PLANTS = {
    "constant velocity": (MOVING, POSITION),
    "a mixed output": (10 * MOVING, np.ones((1, 2))),
    "poles at -0.1 and -20": (STIFF, POSITION),
    "the same poles apart": (np.diag([-0.1, -20]), np.ones((1, 2))),
    "a saddle": (np.array([[0, 1.0], [1, 0]]), POSITION),
}


def least_squares(kind, A, C, root):
    if kind is Signal:
        return fit_signal(lambda t: expm(A * t), C, 1, TS, YS, root)
    return fit_samples([expm(A * t) for t in TS], C, 1, YS, root)


def assert_matches(x, P, expected, tolerance):
    """In standard deviations, while those are above a thirtieth of their largest."""
    sigmas = np.sqrt(np.diagonal(expected[1], axis1=1, axis2=2))
    sigmas = np.maximum(sigmas, sigmas.max(0) / 30 + 1e-100)
    assert np.all(np.diagonal(P, axis1=1, axis2=2) >= 0)
    assert np.max(np.abs(x - expected[0]) / sigmas) < 10 * tolerance
    assert np.max(np.abs(P - expected[1]) / sigmas[:, :, None] / sigmas[:, None, :]) < tolerance


@pytest.mark.slow
@pytest.mark.parametrize("x64, P0", [(False, 1e6), (True, 1e15)])
@pytest.mark.filterwarnings("error::UserWarning")
def test_the_first_velocity_after_a_vague_start(x64, P0):
    with jax.enable_x64(x64):
        filter = ExtendedKalmanFilter(linear_plant(MOVING, POSITION), 0, 1)
        found = jrobust.smooth(filter, Samples(TS, YS), x0=[0, 0], P0=P0)
    np.testing.assert_allclose(found.P[:, 1, 1], 1 / np.sum((TS - TS.mean()) ** 2), rtol=1e-3)


@pytest.mark.parametrize("name", PLANTS)
@pytest.mark.parametrize("kind", [Samples, Signal])
@pytest.mark.parametrize("x64", [False, True])
def test_without_process_noise_it_is_the_least_squares_fit(x64, kind, name):
    A, C = PLANTS[name]
    vague = 1e7 if x64 else 1e3
    for root in (np.eye(2), vague * np.eye(2), np.diag([0, 1e3]), np.array([[2.0], [-1]]), np.zeros((2, 1))):
        with jax.enable_x64(x64):
            filter = ExtendedKalmanFilter(linear_plant(A, C), 0, 1)
            found = jrobust.smooth(filter, kind(TS, YS), x0=[0, 0], P0=root @ root.T)
        x, P = np.asarray(found.x, float), np.asarray(found.P, float)
        assert_matches(x, P, least_squares(kind, A, C, root), 1e-3 if x64 else 3e-3)


@pytest.mark.parametrize("x64, P0", [(False, 1e10), (True, 1e22)])
def test_it_is_right_even_where_the_filter_is_not(x64, P0):
    with jax.enable_x64(x64), pytest.warns(UserWarning, match="`P0`"):
        filter = ExtendedKalmanFilter(linear_plant(MOVING, POSITION), 0, 1)
        found = jrobust.smooth(filter, Samples(TS, YS), x0=[0, 0], P0=P0)
    expected = least_squares(Samples, MOVING, POSITION, P0**0.5 * np.eye(2))
    assert_matches(np.asarray(found.x), np.asarray(found.P), expected, 1e-3)


@pytest.mark.parametrize("x64, decades", [(False, 5), (True, 12)])
@pytest.mark.parametrize("seed", range(4))
def test_units_do_not_matter(x64, decades, seed):
    random = np.random.default_rng(seed)
    A, Q, P0 = np.array([[0, 1], [-3, -0.5]]), np.diag([0, 0.3]), np.diag([seed % 2, 1e3])
    none = np.zeros((40, 0))
    filtered, smoothed, _ = kalman(A, none[:2], POSITION, Q, np.eye(1), TS, YS, none, np.zeros(2), P0)
    units = 10.0 ** (decades * random.choice([-1, -0.5, 0.5, 1], 2, replace=False))
    squares = np.outer(units, units)
    with jax.enable_x64(x64):
        plant = linear_plant(units[:, None] * A / units[None, :], POSITION / units[None, :])
        filter = ExtendedKalmanFilter(plant, squares * Q, 1)
        found = jrobust.smooth(filter, Samples(TS, YS), x0=[0, 0], P0=squares * P0)
    x, P = np.asarray(found.x) / units[None, :], np.asarray(found.P) / squares[None]
    # The smoother starts from the filter's rows, and adds next to nothing to their error of integration.
    inherited = np.abs(np.asarray(found.forward.x) / units[None, :] - filtered[0]).max()
    assert inherited < 1e-3
    assert_matches(x, P, smoothed, max(inherited, 1e-5 if x64 else 1e-3))


@pytest.mark.slow
def test_derivatives_at_no_noise_and_at_a_known_start():
    A, none = np.array([[0, 1], [-3, -0.5]]), np.zeros((40, 0))
    template = ExtendedKalmanFilter(linear_plant(A, POSITION), np.eye(2), 1)
    noise, loss = np.array([[1, 0.5], [0.5, 2]]), lambda x, P: x[3].sum() + P[3].sum() + P[20, 0, 1]

    def found(weights):
        filter = eqx.tree_at(lambda filter: filter.Q, template, weights[0] * noise)
        smoothed = jrobust.smooth(filter, Samples(TS, YS), x0=[0, 0], P0=weights[1:])
        return loss(smoothed.x, smoothed.P)

    def expected(weights):
        Q, P0 = weights[0] * noise, np.diag(weights[1:])
        return loss(*kalman(A, none[:2], POSITION, Q, np.eye(1), TS, YS, none, np.zeros(2), P0)[1])

    gradient = jax.jit(jax.grad(found))
    for weights in np.array([[0, 1, 2], [0.5, 0, 0], [0.5, 1, 100]]):
        slopes = [(expected(weights + step) - expected(weights - step)) / 2e-5 for step in 1e-5 * np.eye(3)]
        np.testing.assert_allclose(gradient(weights), slopes, rtol=1e-3, atol=1e-7)


@pytest.mark.slow
def test_an_unstable_mode_between_distant_rows_is_right_or_refused():
    filter = ExtendedKalmanFilter(linear_plant([[0, 1], [1, 0]], POSITION), 0, 1)
    run = lambda stretch: jrobust.smooth(filter, Signal(TS * stretch, 1 + 0 * YS), x0=[0, 0], P0=1)
    for stretch in (200, 300):
        with pytest.raises(jrobust.EstimationError, match="closer rows") as caught:
            run(stretch)
        assert "float64" not in str(caught.value)
    # Only the stable mode a (1, -1) exp(-t) fits y = 1. Its information is 2 + 1/2, and its evidence is 1.
    for stretch in (20, 100):
        np.testing.assert_allclose(run(stretch).x[0], [0.4, -0.4], rtol=1e-5)


def linear_smoother(A, B, gamma, units=(1.0, 1.0)):
    """`D` makes the variance of a sample one."""
    units = np.array(units)
    A, B, C = units[:, None] * A / units[None, :], units[:, None] * B, POSITION / units[None, :]
    return jrobust.RobustHInfSmoother(
        jrobust.LinearPlant(A, B, C, [[0, 0.1**0.5]], np.diag(1 / units)), gamma
    )


@pytest.mark.parametrize("A", [MOVING, STIFF])
@pytest.mark.parametrize("P0", [1, 1e15])
def test_the_h2_smoother_without_process_noise(A, P0):
    found = jrobust.smooth(linear_smoother(A, np.zeros((2, 2)), np.inf), Samples(TS, YS), x0=[0, 0], P0=P0)
    assert_matches(found.x, found.P, least_squares(Samples, A, POSITION, P0**0.5 * np.eye(2)), 1e-5)


@pytest.mark.slow
def test_the_robust_smoother_in_other_units_and_after_a_vague_start():
    A, units = np.array([[0, 1], [-3, -0.5]]), np.array([1, 1e12])
    run = lambda units, P0: jrobust.smooth(
        linear_smoother(A, np.zeros((2, 2)), 1e14, units), Samples(TS, YS), x0=[0, 0], P0=P0, throw=False
    )
    plain, scaled = run((1.0, 1.0), np.eye(2)), run(units, np.diag(units**2))
    x, P = np.asarray(scaled.x) / units, np.asarray(scaled.P) / np.outer(units, units)
    assert_matches(x, P, (np.asarray(plain.x), np.asarray(plain.P)), 1e-3)
    assert not np.any(np.diagonal(run((1.0, 1.0), 1e15 * np.eye(2)).P, axis1=1, axis2=2) < 0)
