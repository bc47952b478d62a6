"""Quaternion states, against SciPy's rotations and a plain-loop multiplicative filter."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.spatial.transform import Rotation

import jrobust
from jrobust import Samples

KEY = jax.random.key(0)
DIRECTIONS = np.array([[0, 0, 1.0], [0.6, 0.8, 0]])


def product(p, q):
    return jnp.append(p[0] * q[0] - p[1:] @ q[1:], p[0] * q[1:] + q[0] * p[1:] + jnp.cross(p[1:], q[1:]))


def _f(t, x, u, p):
    """A plain state comes first, so that the places of states and errors differ."""
    return jnp.append(-x[0], product(x[1:], jnp.append(0, u)) / 2)


def _step(t, x, u, p):
    angle = 0.1 * jnp.linalg.norm(u)
    turn = jnp.append(jnp.cos(angle / 2), jnp.sin(angle / 2) * 0.1 * u / angle)
    return jnp.append(np.exp(-0.1) * x[0], product(x[1:], turn))


def _h(t, x, u, p):
    inverse = x[1:] * np.array([1, -1, -1, -1])
    return jnp.concatenate([product(product(inverse, jnp.append(0, v)), x[1:])[1:] for v in DIRECTIONS])


def plant(dt=None, **more):
    return jrobust.Plant(_step if dt else _f, _h, 5, n_inputs=3, dt=dt, quaternions=[(1, 2, 3, 4)], **more)


def rotation(q):
    return Rotation.from_quat(np.array(q), scalar_first=True)


def cross_matrix(v):
    return np.cross(np.eye(3), v)


def log():
    random = np.random.default_rng(0)
    us, attitude, ys = random.normal(0, 3, (40, 3)), Rotation.from_rotvec([2, 1, -1]), []
    for u in us:
        ys.append(attitude.inv().apply(DIRECTIONS).ravel() + random.normal(0, 0.05, 6))
        attitude = attitude * Rotation.from_rotvec(0.1 * u)
    return Samples(0.1 * np.arange(40), ys, us)


X0 = np.append(1, Rotation.from_rotvec([2.1, 1, -0.9]).as_quat(scalar_first=True))


def multiplicative(record, W, R):
    """Markley's filter, "Attitude error representations for Kalman filtering", and its smoother."""
    q, P, rows, links = rotation(X0[1:]), 0.02 * np.eye(3), [], []
    for k, y in enumerate(np.asarray(record.ys)):
        if k:
            turn = Rotation.from_rotvec(0.1 * np.array(record.us[k - 1]))
            F = turn.inv().as_matrix()
            q, P = q * turn, F @ P @ F.T + W
            links.append((F, q, P))
        seen = q.inv().apply(DIRECTIONS)
        C = np.vstack([cross_matrix(v) for v in seen])
        K = P @ C.T @ np.linalg.inv(C @ P @ C.T + R)
        q, P = q * Rotation.from_rotvec(K @ (y - seen.ravel())), P - K @ C @ P
        rows.append((q, P))
    return rows, links


@pytest.mark.slow
@pytest.mark.parametrize("dt", [None, 0.1])
def test_the_kalman_filter_is_the_multiplicative_one_for_q_and_minus_q(dt):
    record, filter = log(), jrobust.ExtendedKalmanFilter(plant(dt), 0.001 if dt else 0.01, 0.0025)
    rows, links = multiplicative(record, 0.001 * np.eye(3), 0.0025 * np.eye(6))
    smoothed, error = [rows[-1][0]], np.zeros(3)
    for (q, P), (q_next, _), (F, q_ahead, P_ahead) in zip(rows[-2::-1], rows[:0:-1], links[::-1]):
        error = P @ F.T @ np.linalg.solve(P_ahead, error + (q_ahead.inv() * q_next).as_rotvec())
        smoothed.append(q * Rotation.from_rotvec(error))
    for factor in (1, -2):
        found = jrobust.smooth(filter, record, x0=X0 * [1, *[factor] * 4], P0=0.02)
        assert_allclose(found.forward.P[:, 1:, 1:], [P for _, P in rows], atol=1e-8)
        for run, expected in ((found.forward, [q for q, _ in rows]), (found, smoothed[::-1])):
            assert_allclose(np.linalg.norm(run.x[:, 1:], axis=1), 1, atol=1e-14)
            assert (rotation(run.x[:, 1:]).inv() * Rotation.concatenate(expected)).magnitude().max() < 1e-6
            assert_allclose(run.z[:, 1:], rotation(run.x[:, 1:]).as_rotvec(), atol=1e-12)


@pytest.mark.parametrize("dt", [None, 0.1])
def test_sigma_points_agree_with_jacobians_while_errors_are_small(dt):
    families = jrobust.ExtendedKalmanFilter, jrobust.UnscentedKalmanFilter
    runs = [jrobust.estimate(family(plant(dt), 1e-5, 0.0025), log(), x0=X0, P0=1e-4) for family in families]
    assert_allclose(runs[1].x, runs[0].x, atol=1e-4)
    assert_allclose(runs[1].P, runs[0].P, atol=1e-7)


@pytest.mark.slow
def test_a_simulation_measures_errors_in_the_tangent_space():
    noises = {"w": jrobust.WhiteNoise(0.01), "v": jrobust.Held(jrobust.Normal(0, 0.05)), "u": [1, 2, -3]}
    times = {"t1": 40, "dt": 0.05, "sample_period": 0.05}
    scenario = jrobust.Scenario(plant(), x0=[0, -1, 0, 0, 0], x0_hat=None, P0=1e-4, **noises, **times)
    filter = jrobust.ExtendedKalmanFilter(plant(), 0.01, 0.0025)
    run = jrobust.simulate(filter, scenario, key=KEY)
    expected = (rotation(run.estimate.x[:, 1:]).inv() * rotation(run.x[:, 1:])).as_rotvec()
    assert_allclose(run.error[:, 1:], expected, atol=1e-12)
    assert_allclose(np.linalg.norm(run.x[:, 1:], axis=1), 1, atol=1e-14)
    report = jrobust.diagnostics(filter, run.estimate, reference=run.x.at[:, 0].set(np.nan))
    assert list(report.rms) == ["d_x3", "d_x4", "d_x5"] and abs(report.nees.mean - 1) < 0.15

    record = Samples(run.ts, run.y, run.u)
    recording = jrobust.Recording(record, x0=[0, 1, 0, 0, 0], P0=1e-4, reference=run.x.at[:, 0].set(np.nan))
    tuned = jrobust.tune(filter, recording, validation=recording, key=KEY, steps=1)
    assert_allclose(tuned.training.before.mean, np.trapezoid(np.sum(expected**2, 1), run.ts), rtol=1e-3)


@pytest.mark.slow
def test_G_may_have_a_row_for_each_state_and_augment_keeps_the_quaternion():
    G = lambda t, x, u, p: jax.jacfwd(_f, 2)(t, x, u, p)
    on_states, on_errors = (
        plant(G=G, params={"unused": 1.0}, ranges={"unused": (0, 3)}),
        plant(G=np.eye(4)[:, 1:]),
    )
    found, expected = (
        jrobust.estimate(jrobust.ExtendedKalmanFilter(each, [1, 2, 3], 0.1), log(), x0=X0, P0=0.02)
        for each in (jrobust.augment(on_states), on_errors)
    )
    assert_allclose(found.P[:, :4, :4], expected.P, atol=1e-6)
    assert_allclose(found.P[:, 4, 4], 1)


@dataclasses.dataclass(frozen=True)
class Circle:
    origin = (1.0, 0.0)

    def project(self, x):
        return x / jnp.linalg.norm(x)

    def plus(self, x, d):
        return jnp.cos(d[0]) * x + jnp.sin(d[0]) * jnp.array([-x[1], x[0]])

    def minus(self, x, base):
        return jnp.arctan2(base[0] * x[1] - base[1] * x[0], base @ x)[None]


def test_another_manifold_gives_what_an_angle_does():
    point = lambda angle: jnp.stack([jnp.cos(angle), jnp.sin(angle)], -1)
    spin = lambda t, x, u, p: (2 + x[0]) * jnp.array([-x[1], x[0]])
    circle = jrobust.Plant(spin, lambda t, x, u, p: x, 2, manifolds={(0, 1): Circle()})
    angle = jrobust.Plant(lambda t, x, u, p: 2 + jnp.cos(x), lambda t, x, u, p: point(x[0]), 1)
    ts = np.linspace(0, 5, 30)
    found, expected = (
        jrobust.estimate(
            jrobust.ExtendedKalmanFilter(each, 0.1, 0.1), Samples(ts, point(2 * ts)), x0=x0, P0=1
        )
        for each, x0 in ((circle.replace(), [1, 0]), (angle, [0]))
    )
    assert_allclose(found.x, point(expected.x[:, 0]), atol=1e-6)
    assert_allclose(found.P, expected.P, atol=1e-6)


def test_misuse_is_refused():
    filter = jrobust.ExtendedKalmanFilter(plant(), 1, 1)
    for message, action in {
        "needs 4": lambda: jrobust.estimate(filter, log(), x0=X0, P0=np.eye(5)),
        "quaternion of zeros": lambda: jrobust.estimate(filter, log(), x0=np.zeros(5), P0=1),
        "four states for each": lambda: plant().replace(quaternions=(1, 2, 3, 4)),
        "appears twice": lambda: plant().replace(quaternions=[(1, 2, 3, 3)]),
        "cannot have `bounds`": lambda: plant(bounds={1: (0, 1)}),
        "SDC form": lambda: jrobust.SDREFilter(plant(), 1, 1),
    }.items():
        with pytest.raises((ValueError, TypeError), match=message):
            action()
