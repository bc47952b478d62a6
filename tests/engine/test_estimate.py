"""`estimate`, `smooth` and `Stream` against textbook filters and closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.linalg import solve_continuous_are
from scipy.stats import chi2
from textbook import integrate, kalman, linear_plant

import jrobust
from jrobust import RESULTS, Samples, Signal

pytestmark = pytest.mark.usefixtures("quick_compilation")

close = np.testing.assert_allclose
START = {"x0": [0.3, -0.2], "P0": [2.0, 0.5]}


def random_case(seed):
    """Uneven and slow sampling, correlated noise, an input and gaps, the first row among them."""
    random = np.random.default_rng(seed)
    A = np.array([[-0.2, 3], [-3, -0.2]]) + 0.3 * random.normal(size=(2, 2))
    B, C, R = random.normal(size=(2, 1)), random.normal(size=(2, 2)), np.array([[0.2, 0.05], [0.05, 0.1]])
    ts = np.cumsum(random.uniform(0.01, 1.5, 30))
    ys, us = random.normal(size=(30, 2)), random.normal(size=(30, 1))
    ys[random.random((30, 2)) < 0.25], ys[0], ys[9] = np.nan, np.nan, [0.1, 0.2]
    filter = jrobust.ExtendedKalmanFilter(linear_plant(A, C, B), [0.3, 0.1], R)
    expected = kalman(
        A, B, C, np.diag([0.3, 0.1]), R, ts, ys, us, np.array(START["x0"]), np.diag(START["P0"])
    )
    return filter, Samples(ts, ys, us), *expected


@pytest.mark.parametrize("seed", range(4))
def test_samples_give_the_kalman_filter_and_smoother(seed):
    filter, record, filtered, smoothed, log_likelihood = random_case(seed)
    found = jrobust.smooth(filter, record, **START)
    for estimate, (x, P) in ((found.forward, filtered), (found, smoothed)):
        close(estimate.x, x, atol=1e-5)
        close(estimate.P, P, atol=1e-5)
    assert found.forward.log_likelihood == pytest.approx(log_likelihood, rel=1e-5)


@pytest.mark.slow
def test_a_stream_and_a_continued_run_equal_the_batch():
    filter, record, *_ = random_case(0)
    whole = jrobust.estimate(filter, record, **START)
    stream = jrobust.Stream(filter)
    state = stream.init(record.ts[0], **START)
    for k, row in enumerate(zip(*map(np.asarray, (record.ts, record.ys, record.us)))):
        state, info = stream.step(state, *row)
        close(state.x, whole.x[k], atol=1e-12)
        close(info.innovation, whole.innovations[k], atol=1e-12)
    with pytest.raises(ValueError, match="`t` must be later"):
        stream.step(state, 0.0, [0, 0], [0])
    head = jrobust.estimate(filter, record[:15], **START)
    close(jrobust.estimate(filter, record[15:], state=head.state).P, whole.P[15:], atol=1e-12)
    with pytest.raises(ValueError, match="must start after"):
        jrobust.estimate(filter, record[14:], state=head.state)


def test_the_gate_rejects_an_outlier_as_if_it_were_missing():
    filter, record, *_ = random_case(0)
    quiet = jrobust.ExtendedKalmanFilter(filter.plant, filter.Q, 30 * filter.R)
    spoil = lambda value: Samples(record.ts, record.ys.at[9].set(value), record.us)
    gated = jrobust.smooth(quiet, spoil(500.0), gate=0.999, **START)
    assert np.flatnonzero(gated.rejected).tolist() == [9]
    close(gated.x, jrobust.smooth(quiet, spoil(np.nan), **START).x, atol=1e-12)


def test_a_held_input_does_not_leak_into_the_step_before():
    filter = jrobust.ExtendedKalmanFilter(linear_plant([[-1]], [[1]], [[1]]), 0, 1)
    us, expected = [1, 0.5, -0.5, 99], [0.0]
    for u in us[:3]:
        expected.append(u + (expected[-1] - u) / np.e)
    for kind in (Samples, Signal):
        record = kind([0, 1, 2, 3], np.full((4, 1), np.nan), np.array(us)[:, None])
        close(jrobust.estimate(filter, record, x0=[0], P0=0).x[:, 0], expected, atol=1e-6)
    for u in (jrobust.Piecewise(us[:3], 1), lambda t: jnp.where(t < 1, 1, jnp.where(t < 2, 0.5, -0.5))):
        scenario = jrobust.Scenario(filter.plant, t1=3, dt=1, x0=[0], x0_hat=[0], P0=0, u=u)
        close(jrobust.simulate(filter, scenario, key=jax.random.key(0)).x[:, 0], expected, atol=1e-6)


@pytest.mark.parametrize("kind", ["robust", "sdre", "algebraic"])
def test_P_settles_on_scipys_riccati_solution(kind):
    A, C, L = np.array([[-1.0, 2], [-1, -0.5]]), np.array([[1.0, 0.3]]), np.array([[1.0, -1]])
    N, E1, E2, s, gamma = np.array([[0.2, 0.1]]), np.array([[0.3], [0.1]]), np.array([[0.2]]), 0.8, 3
    plant = linear_plant(A, C, L=L, uncertainty=jrobust.NormBounded(N, E1, E2))
    if kind == "algebraic":
        filter = jrobust.SDREFilter(plant, 1, 0.1, algebraic=True)
        expected = solve_continuous_are(A.T, C.T, np.eye(2), [[0.1]])
    else:
        make, c = (jrobust.ExtendedRobustFilter, 2) if kind == "robust" else (jrobust.RobustSDREFilter, 1)
        filter, weights = (
            make(plant, 1, 0.1, gamma, s),
            np.diag([0.1 + s**2 * 0.04, -(s**2) / c, -(gamma**2)]),
        )
        expected = solve_continuous_are(A.T, np.vstack([C, N, L]).T, np.eye(2) + s**2 * E1 @ E1.T, weights)
    close(jrobust.estimate(filter, Signal([0, 40], [[0], [1]]), x0=[1, 1], P0=0.1).P[-1], expected, rtol=1e-6)


def _varying_plant():
    N = lambda t, x, u, p: jnp.sin(x[:1]) * x[1:]
    uncertainty = jrobust.NormBounded(N, lambda t: [[0.2 * jnp.cos(t)], [0.1]], lambda t: [[0.1 + 0.05 * t]])
    f = lambda t, x, u, p: jnp.array([x[1], -jnp.sin(x[0]) + u[0]])
    G, L = (lambda t: [[0.0], [1 + 0.1 * t]]), (lambda t: [[1.0, jnp.sin(t)]])
    return jrobust.Plant(
        f, lambda t, x, u, p: x[:1] ** 3 + x[:1], 2, n_inputs=1, G=G, L=L, uncertainty=uncertainty
    )


@pytest.mark.parametrize(("sampled", "bias"), [(False, True), (True, False)])
def test_every_term_of_the_robust_filter(sampled, bias):
    ts, s, gamma = np.array([0, 0.3, 0.5, 1.4, 2.0]), 0.7, 4
    ys, us = np.cos(ts)[:, None], np.full((5, 1), 0.2)
    R = lambda t, spacing: 0.1 + s**2 * (0.1 + 0.05 * t) ** 2 / spacing

    def rates(t, state):
        (a, b), P = state[:2], state[2:].reshape(2, 2)
        A, C, J = (
            np.array([[0, 1], [-np.cos(a), 0]]),
            np.array([3 * a**2 + 1, 0]),
            np.array([np.cos(a) * b, np.sin(a)]),
        )
        G, E1, L = np.array([0, 1 + 0.1 * t]), np.array([0.2 * np.cos(t), 0.1]), np.array([1, np.sin(t)])
        information = 0 if sampled else 1 / R(t, 1)
        dx = [b, 0.2 - np.sin(a)] + P @ C * information * (np.interp(t, ts, ys[:, 0]) - a**3 - a)
        S = information * np.outer(C, C) - 2 * np.outer(J, J) / s**2 - np.outer(L, L) / gamma**2
        dP = A @ P + P @ A.T + 0.3 * np.outer(G, G) + s**2 * np.outer(E1, E1) - P @ S @ P
        return np.concatenate([dx + bias * P @ J * np.sin(a) * b / s**2, dP.ravel()])

    state = np.array([0.5, 0.4, 0.1, 0, 0, 0.1])
    for k, t in enumerate(ts):
        state = integrate(rates, ts[max(k - 1, 0) : k + 1], state)[-1]
        if sampled:
            x, P, C = state[:2], state[2:].reshape(2, 2), np.array([3 * state[0] ** 2 + 1, 0])
            K = P @ C / (C @ P @ C + R(t, np.diff(ts)[max(k - 1, 0)]))
            state = np.concatenate([x + K * (ys[k, 0] - x[0] ** 3 - x[0]), (P - np.outer(K, C @ P)).ravel()])
    filter = jrobust.ExtendedRobustFilter(_varying_plant(), 0.3, 0.1, gamma, s, bias=bias)
    found = jrobust.estimate(filter, (Samples if sampled else Signal)(ts, ys, us), x0=[0.5, 0.4], P0=0.1)
    close(np.concatenate([found.x[-1], found.P[-1].ravel()]), state, atol=1e-6)
    close(found.z[-1], state[0] + np.sin(2) * state[1], atol=1e-6)


def test_smoothing_a_signal_gives_the_wiener_smoother():
    # For dx = -x + w and y = x + v with unit intensities, the smoother's gain is 1 / (2 + ω²).
    ts = np.linspace(0, 40, 2001)
    filter = jrobust.ExtendedKalmanFilter(linear_plant([[-1]], [[1]]), 1, 1)
    found = jrobust.smooth(filter, Signal(ts, np.sin(ts)[:, None]), x0=[0], P0=1)
    close(found.x[800:1200, 0], np.sin(ts[800:1200]) / 3, atol=3e-5)
    close(found.P[1000], 0.5 / np.sqrt(2), rtol=1e-6)


@pytest.mark.parametrize("kind", [Samples, Signal])
def test_a_heading_that_crosses_pi_causes_no_jump(kind):
    ts = np.linspace(0, 10, 101)
    plant = linear_plant([[0, 1], [0, 0]], [[1, 0]], angle_states=["x1"], angle_outputs=[0])
    filter, wrapped = jrobust.ExtendedKalmanFilter(plant, 1e-3, 1e-3), np.angle(np.exp(2j * ts))
    found = jrobust.smooth(filter, kind(ts, wrapped[:, None]), x0=[0, 2], P0=0.1)
    close(found.x[:, 0], 2 * ts, atol=1e-6)
    reference = np.stack([wrapped, np.full(101, np.nan)], 1)
    assert jrobust.diagnostics(filter, found, reference=reference).rms == {"x1": pytest.approx(0, abs=1e-6)}


def test_diagnostics_accept_a_true_model_and_expose_a_wrong_one():
    plant = linear_plant([[0, 1], [-2, -1]], [[1, 0]])
    noise = {"w": jrobust.WhiteNoise(0.1), "v": jrobust.Held(jrobust.Normal(0, 0.1))}
    scenario = jrobust.Scenario(
        plant, t1=200, dt=0.01, sample_period=0.1, x0=None, x0_hat=None, P0=0.01, **noise
    )
    true, wrong = (jrobust.ExtendedKalmanFilter(plant, 0.1, R) for R in (0.01, 0.003))
    reports = []
    for filter in (true, wrong):
        run = jrobust.simulate(filter, scenario, key=jax.random.key(0))
        reports.append(jrobust.diagnostics(filter, run.estimate, reference=run.x, confidence=0.999))
    assert (
        reports[0].nis.mean_band[0] < reports[0].nis.mean < reports[0].nis.mean_band[1] < reports[1].nis.mean
    )
    assert reports[0].nis.high[0] == pytest.approx(chi2.ppf(0.9995, 1))
    assert reports[0].nees.mean == pytest.approx(1, abs=0.2)
    assert "covariance" not in str(reports[0])
    assert "not a covariance" in str(
        jrobust.diagnostics(jrobust.ExtendedHInfFilter(plant, 0.1, 0.01, 5), run.estimate)
    )


@pytest.mark.slow
def test_jit_vmap_and_both_modes_of_autodiff_compose():
    filter, record, *_ = random_case(1)

    def loss(values):
        hinf = jrobust.ExtendedHInfFilter(filter.plant, values[0], filter.R, values[1])
        found = jrobust.estimate(hinf, record, x0=[values[2], 0.0], P0=values[3], rtol=1e-9)
        return jnp.sum(found.x**2) + found.log_likelihood

    point, batched = jnp.array([0.3, 6.0, 0.5, 1.0]), jax.jit(jax.vmap(loss))
    ends = batched(point[None] + 1e-4 * np.vstack([np.eye(4), -np.eye(4)]))
    expected = (ends[:4] - ends[4:]) / 2e-4
    close(jax.jit(jax.grad(loss))(point), expected, rtol=1e-5)
    close(jax.jit(jax.jacfwd(loss))(point), expected, rtol=1e-5)


def test_a_model_may_close_over_a_traced_value():
    def end(rate):
        plant = jrobust.Plant(lambda t, x, u, p: -rate * x, lambda t, x, u, p: x, 1)
        record = Samples([0, 2], [[np.nan], [np.nan]])
        return jrobust.estimate(jrobust.ExtendedKalmanFilter(plant, 1, 1), record, x0=[1], P0=1).x[-1, 0]

    assert jax.grad(end)(0.5) == pytest.approx(-2 / np.e, rel=1e-5)


def test_float32_keeps_P_symmetric_and_positive():
    ts = np.arange(300) * 0.01
    with jax.enable_x64(False):
        filter = jrobust.ExtendedKalmanFilter(linear_plant([[0, 1], [0, 0]], [[1, 0.5]]), [0, 1e-4], 1e-6)
        found = jrobust.estimate(filter, Samples(ts, (2 * ts + 1)[:, None]), x0=[0, 0], P0=1e6)
        with pytest.raises(ValueError, match="`ts` loses its spacing"):
            Samples(1.7e9 + ts, ts[:, None])
    P = np.asarray(found.P)
    assert P.dtype == np.float32 and found.result == RESULTS.successful
    assert (P.mT == P).all() and np.linalg.eigvalsh(P.astype(float)).min() > 0
    close(found.x[-1], [2 * ts[-1], 2], atol=1e-2)


def test_a_forcing_in_step_with_the_samples_is_still_resolved():
    plant = jrobust.Plant(lambda t, x, u, p: jnp.cos(2 * np.pi * 60 * t)[None], lambda t, x, u, p: x, 1)
    record = Samples([0, 0.1, 0.2], np.full(3, np.nan))
    close(jrobust.estimate(jrobust.ExtendedKalmanFilter(plant, 1, 1), record, x0=[0], P0=1).x, 0, atol=1e-8)


@pytest.mark.slow
def test_the_smoothers_gradient_is_finite_with_gaps_in_a_signal():
    plant, ys = linear_plant([[-1]], [[1]]), [np.nan, 1, 2, np.nan, 1, 0]

    def loss(Q):
        found = jrobust.smooth(
            jrobust.ExtendedKalmanFilter(plant, Q, 1), Signal(np.arange(6), ys), x0=[0], P0=0
        )
        return found.x.sum()

    assert jax.grad(loss)(2.0) == pytest.approx(float(loss(2.001) - loss(1.999)) / 0.002, rel=1e-5)


def test_jit_may_close_over_everything():
    filter, record, (x, _), *_ = random_case(0)
    close(jax.jit(lambda: jrobust.estimate(filter, record, **START).x)(), x, atol=1e-5)


@pytest.mark.parametrize("x64", [True, False])
def test_smoothing_with_a_nearly_singular_P_is_right(x64):
    # One noise drives three modes from a known start, so P is singular at first and ill-conditioned after.
    A, G, C, ts = (
        np.diag([-1.0, -2, -3]),
        np.array([[25.0], [25], [-25]]),
        np.array([[-1, 2, 1.0]]),
        np.arange(2001) / 100,
    )
    at = lambda s: C @ np.linalg.solve(s * np.eye(3) - A, G)
    wiener = np.sum(np.linalg.solve(1j * np.eye(3) - A, G)) * at(-1j).item() / (1 + abs(at(1j).item()) ** 2)
    with jax.enable_x64(x64):
        filter = jrobust.ExtendedKalmanFilter(linear_plant(A, C, G=G), 1, 1)
        found = jrobust.smooth(filter, Signal(ts, np.sin(ts)), x0=[0, 0, 0], P0=0, throw=False)
    close(np.sum(np.asarray(found.x), 1)[900:1100], (wiener * np.exp(1j * ts[900:1100])).imag, atol=1e-3)
