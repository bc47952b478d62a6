"""When rounding decides a filter's answer there is a warning, and otherwise there is none."""

import warnings

import jax
import numpy as np
import pytest
from least_squares import fit_samples
from scipy.linalg import expm
from textbook import linear_plant

import jrobust
from jrobust import ExtendedKalmanFilter, Samples, Signal

pytestmark = pytest.mark.usefixtures("quick_compilation")

MOVING, ROWS = [[0, 1], [0, 0]], 600
TS, NOISE = np.arange(ROWS) / 10, np.random.default_rng(0).normal(size=(ROWS, 1))


@pytest.fixture
def float32():
    with jax.enable_x64(False):
        yield


def caught(run):
    """The result of `run`, and the text of its warnings."""
    with warnings.catch_warnings(record=True) as found:
        warnings.simplefilter("always")
        result = run()
    assert all(warning.filename == __file__ for warning in found), [str(w.message) for w in found]
    return result, " ".join(str(warning.message) for warning in found)


def tracker(R=4.0, A=MOVING, C=((1, 0),), Q=(0, 1e-3)):
    return ExtendedKalmanFilter(linear_plant(A, C), np.array(Q, float), R)


def track(origin, speed=1.2, kind=Samples, R=4.0):
    record = kind(TS, origin + speed * TS[:, None] + 2 * NOISE)
    return caught(lambda: jrobust.estimate(tracker(R), record, x0=[origin, 0], P0=100))


@pytest.mark.parametrize("kind, R", [(Samples, 4.0), (Signal, 0.4)])
@pytest.mark.parametrize("speed", [1.2, 33.0, -700.0])
def test_a_far_position_is_right_or_warned_of(float32, kind, R, speed):
    near, message = track(0.0, speed, kind, R)
    assert not message
    for origin in (1e3, 1e4, 3e4, 1e5, 3e5, 1e6, 6.4e6, -1e9):
        far, message = track(origin, speed, kind, R)
        error = np.abs(far.x[100:, 1] - near.x[100:, 1]).max() / np.sqrt(near.P[-1, 1, 1])
        assert "float64" in message or error < 0.5, origin
        assert not message or abs(origin) > 1e3
    assert "state x1" in track(6.4e6, speed, kind, R)[1]


def test_the_remedies_for_a_far_position_work():
    found, message = track(6.4e6)
    assert not message and found.x[-1, 1] == pytest.approx(1.2, abs=0.16)
    message = track(6.4e15)[1]
    assert "origin" in message and "use float64" not in message


def test_a_state_that_is_known_but_cannot_move_is_warned_of(float32):
    record, filter = Samples(TS, np.full((ROWS, 1), np.nan)), tracker(Q=(0, 0))
    found, message = caught(lambda: jrobust.estimate(filter, record, x0=[6.4e6, 1.2], P0=0))
    assert found.x[-1, 0] == 6.4e6 and "state x1" in message


def test_an_output_that_is_coarser_than_its_noise_is_warned_of(float32):
    plant = jrobust.Plant(lambda t, x, u, p: -x, lambda t, x, u, p: x + 2e7, 1)
    record = Samples(TS, 2e7 + 0.1 * NOISE)
    message = caught(lambda: jrobust.estimate(ExtendedKalmanFilter(plant, 0.1, 0.01), record, x0=[0], P0=1))[
        1
    ]
    assert "output y1" in message and "float64" in message


@pytest.mark.parametrize("x64", [False, True])
@pytest.mark.parametrize("rate, C", [(1, [[1, 0]]), (10, [[1, 1]]), (0.01, [[1, 0]]), (0, [[1, 0.7]])])
def test_a_vague_start_is_right_or_warned_of(x64, rate, C):
    A, C, count = rate * np.array(MOVING), np.array(C, float), 20
    ys = np.where(np.arange(ROWS)[:, None] < count, 3 + NOISE, np.nan)
    flows = [np.eye(2) + A * t for t in TS[:count]]
    with jax.enable_x64(x64):
        filter, record = tracker(1.0, A, C, (0, 0)), Samples(TS, ys)
        for P0 in 10.0 ** np.arange(0, 25 if x64 else 15, 2):
            found, message = caught(
                lambda P0=P0: jrobust.estimate(filter, record, x0=[0, 0], P0=P0, throw=False)
            )
            x, P = (rows[-1] for rows in fit_samples(flows, C, 1, ys[:count], np.eye(2) * P0**0.5))
            sigmas = np.sqrt(np.diag(P))
            is_right = np.allclose(np.diag(found.P[count - 1]), sigmas**2, rtol=0.02, atol=0)
            is_right &= np.all(np.abs(found.x[count - 1] - x) < 0.1 * sigmas)
            assert is_right or "`P0`" in message, P0
            assert not message or (1e10 if x64 else 1e2) < P0, P0
            assert not (x64 and "use float64" in message)


@pytest.mark.parametrize("x64", [False, True])
@pytest.mark.parametrize("A", [[[0, 1], [-3, -0.5]], [[0, 1], [-2, -20.1]]])
def test_a_start_too_vague_for_the_tolerance_is_right_or_warned_of(x64, A):
    C, count = np.array([[1.0, 0]]), 6
    ys = np.where(np.arange(ROWS)[:, None] < count, 3 + NOISE, np.nan)
    flows = [expm(np.array(A) * t) for t in TS[:count]]
    with jax.enable_x64(x64):
        filter, record = tracker(1.0, A, C, (0, 0)), Samples(TS, ys)
        run = lambda P0, **options: caught(
            lambda: jrobust.estimate(filter, record, x0=[0, 0], P0=P0, throw=False, **options)
        )
        for P0 in 10.0 ** np.arange(16 if x64 else 10):
            found, message = run(P0)
            P = fit_samples(flows, C, 1, ys[:count], np.eye(2) * P0**0.5)[1][-1]
            is_right = np.allclose(np.diag(found.P[count - 1]), np.diag(P), rtol=0.02, atol=0)
            assert is_right or "`P0`" in message or found.result != jrobust.RESULTS.successful, P0
            assert not message or P0 > 1e4, P0
        if x64:
            assert "`rtol`" in run(1e11)[1] and not run(1e11, rtol=1e-13)[1]


def test_a_start_that_is_both_vague_and_singular_is_warned_of(float32):
    run = lambda: jrobust.estimate(tracker(1.0, Q=(0, 0)), Samples(TS, NOISE), x0=[0, 0], P0=[0, 1e6])
    assert "`P0`" in caught(run)[1]


def test_a_huge_P0_that_costs_no_digits_is_not_warned_of(float32):
    record = Samples(TS, np.hstack([NOISE, NOISE[::-1]]))
    found, message = caught(lambda: jrobust.estimate(tracker(1.0, C=np.eye(2)), record, x0=[0, 0], P0=1e9))
    assert not message
    np.testing.assert_allclose(found.P[0], np.eye(2), atol=1e-3)
    twins = tracker(1.0, C=[[1, 0], [1, 0]])
    assert "`P0`" in caught(lambda: jrobust.estimate(twins, record, x0=[0, 0], P0=1e7, throw=False))[1]


@pytest.mark.parametrize(
    "A", [[[0, 1], [-2, -20.1]], [[0, 1], [-9, 0]], [[-1, 1], [0, 0]], [[-3, 0], [0, -9]]]
)
@pytest.mark.parametrize("P0", [0, 1])
def test_variances_that_vanish_are_no_cause_for_alarm(float32, A, P0):
    filter = tracker(0.01, A, Q=(0, 0))
    free = jrobust.estimate(filter, Samples(TS, np.nan * NOISE), x0=[2, 1], P0=1)
    record = Samples(TS, free.x[:, :1] + 0.1 * NOISE)
    assert not caught(lambda: jrobust.estimate(filter, record, x0=[2, 1], P0=P0))[1]


def test_a_stream_warns_once(float32):
    stream = jrobust.Stream(tracker())

    def follow(origin, P0):
        state = stream.init(0.0, [origin, 0], P0)
        for t, noise in zip(TS, NOISE):
            state, _ = stream.step(state, t, origin + 1.2 * t + 2 * noise)

    assert not caught(lambda: follow(100.0, 100))[1]
    assert caught(lambda: follow(6.4e6, 100))[1].count("state x1") == 1
    assert caught(lambda: follow(0.0, 1e10))[1].count("Lower `P0`") == 1


@pytest.mark.slow
def test_simulations_and_studies_warn(float32):
    filter, key = tracker(), jax.random.key(0)
    for origin in (0.0, 6.4e6):
        start = {"x0": [origin, 1.2], "x0_hat": [origin, 0], "P0": 100, "v": jrobust.WhiteNoise(0.4)}
        scenario = jrobust.Scenario(filter.plant, t1=20, dt=0.1, sample_period=0.1, **start)
        simulation = caught(lambda s=scenario: jrobust.simulate(filter, s, key=key))[1]
        study = caught(lambda s=scenario: jrobust.monte_carlo({"EKF": filter}, s, n_draws=4, key=key))[1]
        assert ("float64" in simulation) == ("float64" in study) == (origin > 0)


@pytest.mark.parametrize("name", ["pendulum", "robot"])
def test_built_in_problems_raise_no_alarm(float32, name):
    problem = getattr(jrobust.problems, name)()
    filter = next(iter(problem.filters.values()))
    assert not caught(lambda: jrobust.simulate(filter, problem.scenario, key=jax.random.key(0)))[1]
