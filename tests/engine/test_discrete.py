"""Discrete-time plants, against plain-loop textbook filters, SciPy and python-control."""

import control
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
import scipy.signal
import textbook
from numpy.testing import assert_allclose

import jrobust
from jrobust import RESULTS, Samples

KEY = jax.random.key(0)
START = {"x0": np.array([1.0, 0, -1]), "P0": np.eye(3) / 2}


def case(seed):
    A, B, C, Q, R = textbook.random_system(seed)
    ts, ys, us, kept = textbook.random_log(seed)
    return textbook.linear_plant(A, C, B, dt=0.1), Q, R, Samples(ts[kept], ys[kept], us[kept]), kept


def by_the_book(seed, M=None):
    A, B, C, Q, R = textbook.random_system(seed)
    _, ys, us, _ = textbook.random_log(seed)
    filtered = textbook.discrete_filter(A, B, C, Q, R, ys, us, *START.values(), M)
    return filtered, textbook.discrete_smoother(A, B, Q, us, *filtered)


@pytest.mark.parametrize(
    "family", [jrobust.ExtendedKalmanFilter, jrobust.UnscentedKalmanFilter, jrobust.SDREFilter]
)
def test_filter_and_smoother_are_the_textbook_s_also_across_skipped_steps(family):
    for seed in range(3):
        plant, Q, R, record, kept = case(seed)
        found = jrobust.smooth(family(plant, Q, R), record, **START)
        for run, (x, P) in zip((found.forward, found), by_the_book(seed)):
            assert_allclose(run.x, x[kept], atol=1e-12)
            assert_allclose(run.P, P[kept], atol=1e-12)


def test_hinf_filter_is_the_textbook_s_and_its_smoother_solves_the_indefinite_least_squares_problem():
    gamma, (A, B, C, Q, R), (_, ys, us, _) = 6.0, textbook.random_system(0), textbook.random_log(0)
    plant, _, _, record, kept = case(0)
    found = jrobust.smooth(jrobust.ExtendedHInfFilter(plant, Q, R, gamma), record, **START)
    x, P = by_the_book(0, np.eye(3) / gamma**2)[0]
    assert_allclose(found.forward.x, x[kept], atol=1e-12)
    assert_allclose(found.forward.P, P[kept], atol=1e-12)

    T = len(ys)
    pick = np.eye(3 * T).reshape(T, 3, 3 * T)
    terms = [(pick[0], np.linalg.inv(START["P0"]), START["x0"])]
    for k, seen in enumerate(~np.isnan(ys)):
        terms.append((C[seen] @ pick[k], np.linalg.inv(R[np.ix_(seen, seen)]), ys[k, seen]))
        if k < T - 1:
            terms += [
                (pick[k + 1] - A @ pick[k], np.linalg.inv(Q), B @ us[k]),
                (pick[k], -np.eye(3) / gamma**2, x[k]),
            ]
    stationary = np.linalg.solve(sum(H.T @ W @ H for H, W, _ in terms), sum(H.T @ W @ y for H, W, y in terms))
    assert_allclose(found.x, stationary.reshape(T, 3)[kept], atol=1e-10)


@pytest.mark.parametrize("seed", range(4))
def test_the_error_s_hinf_norm_is_below_gamma_and_a_lower_gamma_escapes(seed):
    A, B, C, Q, R = textbook.random_system(seed)
    record = Samples(0.1 * np.arange(400), np.zeros((400, 2)), np.zeros(400))
    plant = textbook.linear_plant(A, C, B, dt=0.1)
    run = lambda gamma, **options: jrobust.estimate(
        jrobust.ExtendedHInfFilter(plant, Q, R, gamma), record, x0=np.zeros(3), P0=1e-3, **options
    )
    low, high = 0.01, 100.0
    while high / low > 1.02:
        middle = (low * high) ** 0.5
        low, high = (low, middle) if run(middle, throw=False).result == RESULTS.successful else (middle, high)
    gamma = 1.02 * high
    K = np.asarray(run(gamma).P[-1]) @ C.T @ np.linalg.inv(R)
    kept, w, v = np.eye(3) - K @ C, np.linalg.cholesky(Q), np.linalg.cholesky(R)
    # The state is the error before a sample, and the output that after it.
    errors = control.ss(A @ kept, np.hstack([w, -A @ K @ v]), kept, np.hstack([0 * w, -K @ v]), 0.1)
    peak = np.linalg.norm(errors(np.exp(1j * np.linspace(0, np.pi, 2000))), 2, axis=(0, 1)).max()
    assert 0.9 * gamma < peak < gamma
    with pytest.raises(jrobust.EstimationError, match="Raise gamma") as failure:
        run(low)
    assert failure.value.result == RESULTS.riccati_escape and failure.value.t_fail < 40


def _f(t, x, u, p):
    return jnp.array([x[1], -p["k"] * jnp.sin(x[0]) - 0.3 * x[1]])


def _euler(t, x, u, p):
    return x + p["dt"] * _f(t, x, u, p)


def _h(t, x, u, p):
    return x[:1]


def _N(t, x, u, p):
    return jnp.sin(x[:1])


@pytest.mark.parametrize("family", [jrobust.ExtendedRobustFilter, jrobust.RobustSDREFilter])
def test_the_robust_filters_converge_to_the_continuous_ones(family):
    signal, start = lambda ts: np.sin(2 * ts), {"x0": [0.5, 0], "P0": 0.2}
    plant = lambda f, step, **more: jrobust.Plant(
        f,
        _h,
        2,
        params={"k": 4.0, "dt": step},
        uncertainty=jrobust.NormBounded(_N, [[0], [step]], [[0.1]]),
        **more,
    )
    ts = np.linspace(0, 1, 1001)
    limit = jrobust.estimate(
        family(plant(_f, 1.0), 0.1, 0.05, 3, 1.0), jrobust.Signal(ts, signal(ts)), **start
    )
    errors = []
    for dt in (0.01, 0.001):
        ts = dt * np.arange(round(1 / dt) + 1)
        filter = family(plant(_euler, dt, dt=dt), 0.1 * dt, 0.05 / dt, 3 / dt**0.5, 1 / dt**0.5)
        found = jrobust.estimate(filter, Samples(ts, signal(ts)), **start)
        errors.append(np.abs(found.x[-1] - limit.x[-1]).max() + np.abs(found.P[-1] - limit.P[-1]).max())
    assert 7 < errors[0] / errors[1] < 13 and errors[1] < 0.01


def test_algebraic_sdre_uses_scipy_s_steady_state():
    A, _, C, Q, R = textbook.random_system(1)
    plant, _, _, record, _ = case(1)
    found = jrobust.estimate(jrobust.SDREFilter(plant, Q, R, algebraic=True), record, **START)
    P = scipy.linalg.solve_discrete_are(A.T, C.T, Q, R)
    assert_allclose(found.innovation_covariances[-1], C @ P @ C.T + R, rtol=1e-10)


@pytest.mark.slow
def test_both_modes_of_autodiff_match_differences():
    plant, Q, R, record, _ = case(2)
    loss = lambda s: (
        jrobust.estimate(jrobust.ExtendedHInfFilter(plant, s * Q, R, 9 * s), record, **START).log_likelihood
    )
    slope = (loss(1 + 1e-6) - loss(1 - 1e-6)) / 2e-6
    assert_allclose([jax.grad(loss)(1.0), jax.jacfwd(loss)(1.0)], slope, rtol=1e-6)


def test_a_simulation_follows_the_recurrence_and_its_filter_is_consistent():
    A, B, C, Q, R = textbook.random_system(0)
    plant = textbook.linear_plant(A, C, B, dt=0.1)
    noises = {"w": jrobust.WhiteNoise(Q), "v": jrobust.WhiteNoise(R), "u": lambda t: jnp.sin(t)[None]}
    scenario = jrobust.Scenario(plant, t1=300, x0=START["x0"], x0_hat=START["x0"], P0=0.5, **noises)
    filter = jrobust.ExtendedKalmanFilter(plant, Q, R)
    run = jax.device_get(jrobust.simulate(filter, scenario, key=KEY))
    assert_allclose(run.x[1:], (run.x @ A.T + np.sin(run.ts)[:, None] @ B.T + run.w)[:-1], atol=1e-10)
    assert_allclose(run.y, run.x @ C.T + run.v, atol=1e-12)
    assert_allclose(
        run.estimate.x, textbook.discrete_filter(A, B, C, Q, R, run.y, run.u, *START.values())[0], atol=1e-10
    )
    assert_allclose(run.error_energy, 0.1 * np.sum(run.error[:-1] ** 2), rtol=1e-10)
    assert abs(jrobust.diagnostics(filter, run.estimate, reference=run.x).nees.mean - 1) < 0.1


def test_augment_keeps_a_parameter_constant():
    plant = jrobust.Plant(_euler, _h, 2, dt=0.01, params={"k": 4.0, "dt": 0.01}, ranges={"k": (2, 6)})
    scenario = jrobust.Scenario(plant, t1=5, x0=[1, 0], x0_hat=[1, 0], P0=0.01, params={"k": 5.0})
    filter = jrobust.ExtendedKalmanFilter(jrobust.augment(plant), 1e-8, 1e-4)
    assert_allclose(jrobust.simulate(filter, scenario, key=KEY).estimate.x[-1, 2], 5, atol=0.01)


def test_conversions_keep_the_step():
    A, B, C, _, _ = textbook.random_system(0)
    matrices = A, B, C, np.zeros((2, 1))
    for system in (control.ss(*matrices, 0.25), scipy.signal.StateSpace(*matrices, dt=0.25)):
        plant = jrobust.LinearPlant.from_state_space(system)
        assert plant.dt == plant.to_control().dt == plant.to_scipy().dt == 0.25
    assert jrobust.LinearPlant.from_state_space(control.ss(*matrices, True)).dt == 1
    assert jrobust.LinearPlant.from_state_space(control.ss(*matrices)).dt is None


@pytest.mark.slow
def test_what_does_not_fit_a_step_is_refused():
    plant, Q, R, record, _ = case(0)
    filter = jrobust.ExtendedKalmanFilter(plant, Q, R)
    linear = jrobust.LinearPlant([[0.5]], [[1, 0]], [[1]], [[0, 1]], [[1]], dt=1)
    ys, us, start = np.zeros((2, 2)), np.zeros(2), {"x0": None, "x0_hat": None, "P0": 1}
    continuous = jrobust.Scenario(plant.replace(dt=None), t1=1, dt=0.1, **start)
    stream = jrobust.Stream(filter)

    def creep():
        state = stream.init(0.0, **START)
        for t in 0.001 * np.arange(5):
            state = stream.step(state, t, ys[0], us[:1])[0]

    for message, action in {
        "one is at t = 0.00[23]": creep,
        "multiples of it": lambda: jrobust.estimate(filter, Samples([0, 0.15], ys, us), **START),
        "Use `Samples`": lambda: jrobust.estimate(filter, jrobust.Signal([0, 0.1], ys, us), **START),
        "Drop `solver`": lambda: jrobust.estimate(filter, record, dt0=0.1, **START),
        "multiple of the plant's dt": lambda: jrobust.Scenario(plant, t1=1, sample_period=0.25, **start),
        "Give them the same": lambda: jrobust.simulate(filter, continuous, key=KEY),
        "linear design is for continuous": lambda: jrobust.RobustHInfFilter(linear, 2),
        "polytopic design is for continuous": lambda: jrobust.robust_h2_filter([linear]),
        "StateSpaceFilter` is for continuous": lambda: jrobust.StateSpaceFilter(linear, [[1]], [[1]], [[1]]),
    }.items():
        with pytest.raises((ValueError, TypeError), match=message):
            action()
