"""The clipped innovation, against plain NumPy and SciPy filters."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from textbook import discretise, integrate, linear_plant

import jrobust
from jrobust import RESULTS, ExtendedKalmanFilter, Samples, Signal

pytestmark = pytest.mark.usefixtures("quick_compilation")

close = np.testing.assert_allclose
A, C = np.array([[-0.2, 2.0], [-2.0, -0.3]]), np.array([[1.0, 0.3], [-0.4, 1.0]])
Q, R = np.diag([0.3, 0.1]), np.array([[0.2, 0.05], [0.05, 0.1]])
START = {"x0": np.array([0.3, -0.2]), "P0": np.diag([2.0, 0.5])}
PLANT = linear_plant(A, C)


def spiky_record(seed, gaps=True):
    random = np.random.default_rng(seed)
    ts, ys = np.cumsum(random.uniform(0.05, 0.4, 16)), random.standard_t(1.5, size=(16, 2))
    if gaps:
        ys[random.random(ys.shape) < 0.2] = np.nan
    return ts, ys


def clipped_kalman(ts, ys, clip):
    """The filtered rows and the Rauch-Tung-Striebel rows."""
    (x, P), filtered, links = START.values(), [], []
    for k, y in enumerate(ys):
        if k:
            F, _, noise = discretise(A, np.zeros((2, 0)), Q, ts[k] - ts[k - 1])
            x, P = F @ x, F @ P @ F.T + noise
            links.append((F, x, P))
        seen = ~np.isnan(y)
        H, noise, e = C[seen], R[np.ix_(seen, seen)], (y - C @ x)[seen]
        K = P @ H.T @ np.linalg.inv(H @ P @ H.T + noise) / np.hypot(1, e / np.broadcast_to(clip, 2)[seen])
        keep = np.eye(2) - K @ H
        x, P = x + K @ e, keep @ P @ keep.T + K @ noise @ K.T
        filtered.append((x, P))
    smoothed = [filtered[-1]]
    for (x, P), (F, x_next, P_next) in zip(filtered[-2::-1], links[::-1]):
        J = P @ F.T @ np.linalg.inv(P_next)
        smoothed.append((x + J @ (smoothed[-1][0] - x_next), P + J @ (smoothed[-1][1] - P_next) @ J.T))
    return [tuple(map(np.array, zip(*rows))) for rows in (filtered, smoothed[::-1])]


@pytest.mark.parametrize("seed, clip", list(enumerate([[0.3, 1.5], [np.inf, 0.2], [np.inf, np.inf]])))
def test_samples_use_the_scaled_gain_in_the_filter_and_the_smoother(seed, clip):
    ts, ys = spiky_record(seed)
    found = jrobust.smooth(ExtendedKalmanFilter(PLANT, Q, R, clip=clip), Samples(ts, ys), **START)
    for estimate, (x, P) in zip((found.forward, found), clipped_kalman(ts, ys, clip)):
        close(estimate.x, x, atol=1e-5)
        close(estimate.P, P, atol=1e-5)
    first = ys[0] - C @ START["x0"]
    close(found.forward.innovations[0], first, err_msg="The innovation is reported as it was measured.")


def test_a_signal_is_clipped_in_the_equation_for_the_estimate_alone():
    (ts, ys), clip = spiky_record(3, gaps=False), 0.4

    def rates(t, state):
        """With the smoothed first state and its covariance with the present one."""
        x, P, cross = state[:2], state[2:6].reshape(2, 2), state[8:].reshape(2, 2)
        e = np.array([np.interp(t, ts, y) for y in ys.T]) - C @ x
        e, weight = e / np.hypot(1, e / clip), C.T @ np.linalg.inv(R)
        closed = A - P @ weight @ C
        parts = A @ x + P @ weight @ e, closed @ P + P @ A.T + Q, cross @ weight @ e, cross @ closed.T
        return np.concatenate([part.ravel() for part in parts])

    rows = integrate(rates, ts, np.tile(np.concatenate([START["x0"], START["P0"].ravel()]), 2))
    found = jrobust.smooth(ExtendedKalmanFilter(PLANT, Q, R, clip=clip), Signal(ts, ys), **START)
    close(found.forward.x, rows[:, :2], atol=2e-5)
    close(found.forward.P.reshape(-1, 4), rows[:, 2:6], atol=2e-5)
    close(found.x[0], rows[-1, 6:8], atol=2e-5)


@pytest.mark.parametrize(
    "build",
    [
        lambda **clip: jrobust.ExtendedHInfFilter(PLANT, Q, R, 9.0, **clip),
        lambda **clip: jrobust.ExtendedRobustFilter(PLANT, Q, R, 9.0, 1.0, **clip),
        lambda **clip: jrobust.RobustSDREFilter(PLANT, Q, R, 9.0, 1.0, **clip),
        lambda **clip: jrobust.SDREFilter(PLANT, Q, R, **clip),
    ],
)
def test_every_filter_takes_a_clip_and_has_no_leaf_without_one(build):
    assert build().clip is None
    assert len(jax.tree.leaves(build(clip=0.5))) == len(jax.tree.leaves(build())) + 1
    close(build(clip=[0.5, 2]).innovation_bound, [0.5, 2])


@pytest.mark.slow
def test_derivatives_in_the_clip_are_right_and_vanish_at_infinity():
    ts, ys = spiky_record(4)

    def last(clip):
        return jrobust.estimate(ExtendedKalmanFilter(PLANT, Q, R, clip=clip), Samples(ts, ys), **START).x[
            -1, 0
        ]

    above, below = (clipped_kalman(ts, ys, [0.7 + step, np.inf])[0][0][-1, 0] for step in (1e-5, -1e-5))
    close(jax.grad(last)(jnp.array([0.7, np.inf])), [(above - below) / 2e-5, 0], rtol=1e-4)


@pytest.mark.parametrize(
    "clip, message",
    [(0, "positive"), ([1, -1], "positive"), (np.nan, "positive"), ([1.0], "each output"), (True, "switch")],
)
def test_a_bad_clip_is_refused(clip, message):
    with pytest.raises((ValueError, TypeError), match=f"`clip`.*{message}"):
        ExtendedKalmanFilter(PLANT, Q, R, clip=clip)


def test_a_traced_clip_is_checked_when_the_filter_runs():
    filter = eqx.tree_at(
        lambda f: f.clip, ExtendedKalmanFilter(PLANT, Q, R, clip=[1, 1]), jnp.array([1, -1.0])
    )
    assert (
        jrobust.smooth(filter, Samples(*spiky_record(0)), **START, throw=False).result
        == RESULTS.invalid_input
    )


class Plain(jrobust.AbstractNonlinearFilter):
    def terms(self, t, x, u, spacing):
        return self.jacobian_terms(t, x, u)


class SetsItsFields(Plain):
    def __init__(self, plant, Q, R):
        self.plant, self.Q, self.R = plant, jnp.asarray(Q), jnp.asarray(R)


class OwnField(Plain):
    clip: jax.Array
    other: float

    def __init__(self, plant, Q, R, **options):
        self.clip, self.other = jnp.array(-3.0), 1.0
        super().__init__(plant, Q, R, **options)


class OwnMethod(Plain):
    def clip(self, x):
        return jnp.clip(x, -1e9, 1e9)

    def terms(self, t, x, u, spacing):
        return self.jacobian_terms(t, self.clip(x), u)


@pytest.mark.parametrize(
    "kind, clip", [(Plain, 0.3), (SetsItsFields, None), (OwnField, None), (OwnMethod, None)]
)
def test_subclasses_inherit_the_clip_or_keep_their_own_meaning_for_the_name(kind, clip):
    ts, ys = spiky_record(5)
    filter = kind(PLANT, Q, R) if clip is None else kind(PLANT, Q, R, clip=clip)
    found = jrobust.estimate(filter, Samples(ts, ys), **START, layout="matrix")
    close(found.x, clipped_kalman(ts, ys, clip or np.inf)[0][0], atol=1e-5)


def test_a_subclass_with_a_clip_of_its_own_cannot_pass_one_on():
    assert OwnField(PLANT, Q, R).clip == -3
    with pytest.raises(TypeError, match="`clip` of its own"):
        OwnField(PLANT, Q, R, clip=1.0)
