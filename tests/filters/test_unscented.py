"""The unscented filter, against FilterPy and against the Kalman filter."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import textbook
from filterpy import kalman
from numpy.testing import assert_allclose

import jrobust


def _f(t, x, u, p):
    return jnp.array([x[0] + 0.1 * x[1], x[1] - 0.4 * jnp.sin(x[0])])


def _h(t, x, u, p):
    return jnp.array([jnp.sin(x[0]), x[0] * x[1]])


@pytest.mark.slow
@pytest.mark.parametrize(("alpha", "beta", "kappa"), [(1.0, 2.0, 0.0), (0.3, 2.0, 1.0)])
def test_filter_and_smoother_are_filterpy_s(alpha, beta, kappa):
    Q, R, x0, P0 = (
        np.diag([0.01, 0.02]),
        np.diag([0.1, 0.2]),
        np.array([1.0, 0]),
        np.array([[0.3, 0.1], [0.1, 0.2]]),
    )
    ys = np.random.default_rng(0).normal(0.3, 0.3, (25, 2))
    points = kalman.MerweScaledSigmaPoints(2, alpha, beta, kappa)
    theirs = kalman.UnscentedKalmanFilter(
        2, 2, 1, lambda x: np.array(_h(0, x, 0, 0)), lambda x, dt: np.array(_f(0, x, 0, 0)), points
    )
    theirs.x, theirs.P, theirs.Q, theirs.R = x0, P0, Q, R
    rows = []
    for k, y in enumerate(ys):
        if k:
            theirs.predict()
        # Some versions keep the points from before Q is added, and then differ from Kalman's on a linear plant.
        theirs.sigmas_f = points.sigma_points(theirs.x, theirs.P)
        theirs.update(y)
        rows.append((theirs.x.copy(), theirs.P.copy()))
    xs, Ps = map(np.array, zip(*rows))

    filter = jrobust.UnscentedKalmanFilter(
        jrobust.Plant(_f, _h, 2, dt=1), Q, R, alpha=alpha, beta=beta, kappa=kappa
    )
    found = jrobust.smooth(filter, jrobust.Samples(np.arange(25), ys), x0=x0, P0=P0)
    for run, (x, P, *_) in ((found.forward, (xs, Ps)), (found, theirs.rts_smoother(xs, Ps))):
        assert_allclose(run.x, x, atol=1e-11)
        assert_allclose(run.P, P, atol=1e-11)


@pytest.mark.slow
def test_in_continuous_time_it_is_the_kalman_filter_on_a_linear_plant_also_from_a_known_state():
    A, B, C, Q, R = textbook.random_system(0)
    ts, ys, us, _ = textbook.random_log(0)
    filter = jrobust.UnscentedKalmanFilter(textbook.linear_plant(A, C, B), Q, R)
    for P0 in (np.eye(3), np.diag([1.0, 0, 0])):
        found = jrobust.smooth(filter, jrobust.Samples(ts, ys, us), x0=np.ones(3), P0=P0)
        for run, (x, P) in zip(
            (found.forward, found), textbook.kalman(A, B, C, Q, R, ts, ys, us, np.ones(3), P0)
        ):
            assert_allclose(run.x, x, atol=1e-6)
            assert_allclose(run.P, P, atol=1e-6)


def test_a_vague_angle_does_not_wrap_the_points():
    plant = jrobust.Plant(
        lambda t, x, u, p: x, lambda t, x, u, p: x[:1], 4, dt=1, angle_states=[0], angle_outputs=[0]
    )
    record = jrobust.Samples([0, 1], [np.nan, 1])
    found = jrobust.estimate(jrobust.UnscentedKalmanFilter(plant, 0, 0.01), record, x0=np.zeros(4), P0=4)
    assert_allclose([found.x[1, 0], found.P[1, 0, 0]], [4 / 4.01, 0.04 / 4.01], rtol=1e-12)


def test_close_points_far_from_the_origin_keep_their_digits_in_float32():
    ys = 100 + np.arange(50) / 10 + np.random.default_rng(0).normal(0, 0.1, 50)
    F, H, start = np.array([[1, 0.1], [0, 1]]), np.eye(2)[:1], (np.array([100.0, 0]), np.eye(2))
    x, P = textbook.discrete_filter(
        F, np.zeros((2, 1)), H, 1e-4 * np.eye(2), 0.01 * np.eye(1), ys[:, None], ys[:, None], *start
    )
    with jax.enable_x64(False), pytest.warns(UserWarning, match="Raise `alpha`"):
        filter = jrobust.UnscentedKalmanFilter(textbook.linear_plant(F, H, dt=1), 1e-4, 0.01, alpha=1e-3)
        found = jrobust.estimate(filter, jrobust.Samples(np.arange(50), ys), x0=start[0], P0=start[1])
    assert_allclose(found.x, x, atol=1e-3)
    assert_allclose(found.P, P, rtol=1e-3, atol=1e-7)


def test_the_mean_drifts_as_that_of_a_square_does():
    """With x1 of variance 2 and dx2/dt = x1², the mean of x2 grows at 2. A Jacobian at zero sees nothing."""
    plant = jrobust.Plant(lambda t, x, u, p: jnp.array([0, x[0] ** 2]), lambda t, x, u, p: x[:1], 2)
    record = jrobust.Samples([0, 3], [np.nan, np.nan])
    found = jrobust.estimate(jrobust.UnscentedKalmanFilter(plant, 0, 1), record, x0=[0, 0], P0=[2, 1])
    assert_allclose(found.x[-1], [0, 6], atol=1e-9)
