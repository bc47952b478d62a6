"""Parameter ranges, and matrices that read the state, against NumPy, SciPy and closed forms."""

import functools

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.linalg import solve_continuous_are
from scipy.optimize import brentq
from scipy.stats import kstest
from textbook import integrate

import jrobust
from jrobust import (
    ExtendedKalmanFilter,
    ExtendedRobustFilter,
    Held,
    NormBounded,
    Piecewise,
    Plant,
    RobustSDREFilter,
    Samples,
    Scenario,
    Signal,
    Uniform,
)

pytestmark = pytest.mark.usefixtures("quick_compilation")

close = np.testing.assert_allclose
KEY = jax.random.key(0)
START = {"x0": np.array([0.8, -0.3]), "P0": np.diag([0.5, 0.4])}
Q, R, GAMMA, EPSILON = 0.05, 0.2, 6.0, 0.7


def f(t, x, u, p):
    """`k` is an array, `m` is an integer that also enters `h`, and neither range is symmetric."""
    return jnp.array([x[1], (u[0] - p["k"][0] * jnp.sin(x[0]) - p["k"][1] * x[1]) / p["m"]])


def h(t, x, u, p):
    return jnp.array([p["m"] * x[0] + p["offset"]])


PARAMS = {"m": 2, "k": [3.0, 0.5], "offset": 0.1}
RANGES = {"m": (1.5, 2.2), "k": ([2.8, 0.5], [3.6, 0.7])}
PLANT = Plant(f, h, 2, n_inputs=1, params=PARAMS, ranges=RANGES)


def by_hand(x, u):
    """f, h, A, C, E1 and E2, with the radii 0.6 and 0.2 for `k` and 0.5 for `m`."""
    force = u - 3 * np.sin(x[0]) - 0.5 * x[1]
    A, C = np.array([[0, 1], [-1.5 * np.cos(x[0]), -0.25]]), np.array([[2.0, 0]])
    E1 = np.array([[0, 0, 0], [-0.6 * np.sin(x[0]) / 2, -0.2 * x[1] / 2, -0.5 * force / 4]])
    return np.array([x[1], force / 2]), 2 * x[0] + 0.1, A, C, E1, np.array([[0, 0, 0.5 * x[0]]])


def rates_by_hand(state, u, y=None):
    x, P = state[:2], state[2:].reshape(2, 2)
    dx, y_hat, A, C, E1, E2 = by_hand(x, u)
    dP = A @ P + P @ A.T + Q * np.eye(2) + EPSILON**2 * E1 @ E1.T + P @ P / GAMMA**2
    if y is not None:
        noise = R + EPSILON**2 * E2 @ E2.T
        K = (P @ C.T + EPSILON**2 * E1 @ E2.T) / noise
        dx, dP = dx + K[:, 0] * (y - y_hat), dP - K @ noise @ K.T
    return np.concatenate([dx, dP.ravel()])


def record(seed):
    random = np.random.default_rng(seed)
    ts = np.cumsum(random.uniform(0.05, 0.2, 20))
    return ts, 2 * np.cos(ts) + 0.2 * random.normal(size=20), np.full(20, random.normal())


def test_a_signal_gives_the_filter_with_the_sensitivities_written_by_hand():
    ts, ys, us = record(0)
    rates = lambda t, state: rates_by_hand(state, us[0], np.interp(t, ts, ys))
    rows = integrate(rates, ts, np.append(*START.values()))
    found = jrobust.estimate(ExtendedRobustFilter(PLANT, Q, R, GAMMA, EPSILON), Signal(ts, ys, us), **START)
    close(found.x, rows[:, :2], atol=2e-5)
    close(found.P.reshape(-1, 4), rows[:, 2:], atol=2e-5)


@pytest.mark.parametrize("seed", range(2))
def test_samples_condition_on_the_mean_of_delta_over_the_spacing(seed):
    (ts, ys, us), state, rows = record(seed), np.append(*START.values()), []
    for k, spacing in enumerate(np.append(ts[1] - ts[0], np.diff(ts))):
        if k:
            state = integrate(lambda t, state: rates_by_hand(state, us[0]), ts[k - 1 : k + 1], state)[-1]
        x, P = state[:2], state[2:].reshape(2, 2)
        _, y_hat, _, C, E1, E2 = by_hand(x, us[0])
        # The joint covariance of the error and of the mean of δ, which has driven the state for `spacing`.
        joint = np.block([[P, EPSILON**2 * E1], [EPSILON**2 * E1.T, EPSILON**2 / spacing * np.eye(3)]])
        H = np.hstack([C, E2])
        gain = joint @ H.T / (H @ joint @ H.T + R)
        state = np.append(x + gain[:2, 0] * (ys[k] - y_hat), (joint - gain @ H @ joint)[:2, :2])
        rows.append(state)
    found = jrobust.estimate(ExtendedRobustFilter(PLANT, Q, R, GAMMA, EPSILON), Samples(ts, ys, us), **START)
    close(np.hstack([found.x, found.P.reshape(-1, 4)]), rows, atol=2e-5)


def biased(t, x, u, p):
    return -x + p["b"]


def biased_output(t, x, u, p):
    return x + 2 * p["b"]


BIASED = Plant(biased, biased_output, 1, params={"b": 0.0}, ranges={"b": (-1.5, 1.0)})


def test_fast_samples_tend_to_the_continuous_filter_with_its_cross_term():
    def last_P(spacing):
        ts = np.arange(6000) * spacing
        filter = RobustSDREFilter(BIASED, 0.1, R / spacing, np.inf, 1.0)
        return jrobust.estimate(filter, Samples(ts, 0 * ts), x0=[0], P0=1).P[-1]

    E1, E2 = 1.5, 3.0
    steady = solve_continuous_are([[-1.0]], [[1.0]], [[0.1 + E1**2]], [[R + E2**2]], s=[[E1 * E2]])
    # The difference is of first order in the spacing, so extrapolate to none.
    close(2 * last_P(1e-3) - last_P(2e-3), steady, rtol=1e-4)


@pytest.mark.parametrize("P0", [0.0, 1e-4, 1.0])
@pytest.mark.parametrize("spacing", [0.01, 0.3, 10.0])
def test_the_cross_term_never_makes_a_variance_negative(P0, spacing):
    ts = np.arange(12) * spacing
    filter = ExtendedRobustFilter(BIASED, 1e-6, 1e-6, np.inf, 1.0)
    found = jrobust.smooth(filter, Samples(ts, np.sin(ts)), x0=[0], P0=P0)
    for P in (found.forward.P, found.P):
        assert P[0] >= 0 and (P[1:] > 0).all()
    assert (found.P <= found.forward.P * (1 + 1e-6)).all()


def test_an_uncertainty_takes_the_place_of_the_ranges_in_the_filter():
    uncertainty, point = NormBounded(np.eye(2), [[0], [1]]), (0.0, jnp.ones(2), jnp.ones(1), None)
    both, alone = (PLANT.replace(uncertainty=uncertainty, ranges=ranges) for ranges in (RANGES, None))
    terms = [ExtendedRobustFilter(plant, Q, R, GAMMA, EPSILON).terms(*point) for plant in (both, alone)]
    assert eqx.tree_equal(*terms)


@pytest.mark.parametrize(
    "ranges, message",
    [
        ({"m": (2.1, 3)}, "excludes the nominal value 2"),
        ({"m": (-0.3, 0.3)}, "not deviations"),
        ({"k": (1, 4)}, r"entry \[1\].*excludes the nominal value 0.5"),
        ({"mass": (1, 3)}, r"names \['mass'\].*'offset'"),
        ({"m": (3, 1)}, "reversed"),
        ({"k": ([0, 0, 0], 5)}, r"shape \(2,\)"),
        ({"m": (np.nan, 3)}, r"ranges\['m'\]` must be finite"),
        ({"m": (0, np.inf)}, "must be finite"),
        ({"m": (0, None)}, "finite ends"),
        ({"m": 0.3}, "pair"),
        ({"m": (1, 2, 3)}, "pair"),
        ([("m", (1, 3))], "must be a dict"),
    ],
)
def test_a_bad_range_is_refused(ranges, message):
    with pytest.raises((ValueError, TypeError), match=message):
        PLANT.replace(ranges=ranges)


def test_replace_keeps_the_ranges_and_checks_them_again():
    close(PLANT.replace(params={"m": 2.1}).ranges["m"], RANGES["m"])
    assert PLANT.replace(ranges={}).ranges is None
    with pytest.raises(ValueError, match="excludes"):
        PLANT.replace(params={"m": 3.0})
    with pytest.raises(ValueError, match="`params` must be a dict"):
        Plant(lambda t, x, u, p: -x, lambda t, x, u, p: x, 1, ranges={"m": (0, 1)})


def scenario(plant=PLANT, **changes):
    n = plant.n_states
    return Scenario(
        plant, **{"t1": 2.0, "dt": 0.25, "x0": [1.0] * n, "x0_hat": [0.5] * n, "P0": 0.5} | changes
    )


def drawn(scenario, count=300):
    return jax.jit(jax.vmap(lambda key: scenario.draw(key).plant.params))(jax.random.split(KEY, count))


def test_a_scenario_draws_the_ranges_that_its_params_do_not_name():
    params = drawn(scenario())
    for values, lo, hi in (
        (params["m"], 1.5, 2.2),
        (params["k"][:, 0], 2.8, 3.6),
        (params["k"][:, 1], 0.5, 0.7),
    ):
        assert kstest(values, "uniform", (lo, hi - lo)).pvalue > 1e-3
    for given in ({"m": 9.0}, jrobust.Drawn(lambda key: {"m": 9.0})):
        named = drawn(scenario(params=given))
        close(named["m"], 9)
        close(named["k"], params["k"])
    assert scenario(params={"offset": 1.0}).drawn_params.keys() == {"k", "m", "offset"}


def test_a_scenario_follows_the_ranges_of_a_new_plant():
    params = drawn(scenario().replace(plant=PLANT.replace(ranges={"offset": (0, 1)})))
    close(params["m"], 2)
    assert np.ptp(params["offset"]) > 0.9
    assert scenario().replace(plant=PLANT.replace(ranges=None)).drawn_params is None


@pytest.mark.parametrize(
    "field, expected",
    [
        (lambda t: jnp.cos(t), np.cos),
        (jrobust.Sinusoid(0.5, 3.0, 0.0, center=0.2), lambda t: 0.2 + 0.5 * np.sin(3 * t)),
        (Piecewise([1.0, -1.0, 0.5], 0.7), lambda t: [1.0, -1.0, 0.5][int(t / 0.7)]),
    ],
)
def test_a_parameter_may_vary_in_time(field, expected):
    run = jrobust.simulate(ExtendedKalmanFilter(BIASED, Q, R), scenario(BIASED, params={"b": field}), key=KEY)
    values = [expected(t) for t in np.asarray(run.ts)]
    close(run.params["b"], values, atol=1e-9)
    close(run.x, integrate(lambda t, x: expected(t) - x, np.asarray(run.ts), [1.0]), atol=1e-5)
    close(run.y[:, 0], run.x[:, 0] + 2 * np.array(values), atol=1e-9)


def test_a_held_parameter_is_drawn_again_each_period():
    varying = scenario(params={"k": Held(Uniform(*RANGES["k"]), 0.5)}, sample_period=0.25)
    assert varying.slot("params.k")[:4] == ("params.k", (2,), 2.0, 0.25)
    filter = ExtendedRobustFilter(PLANT, Q, R, GAMMA, EPSILON)
    run = jrobust.simulate(filter, varying, key=jax.random.fold_in(KEY, 1))
    k, m = np.asarray(run.params["k"]), float(run.params["m"])
    assert (k[0:8:2] == k[1:8:2]).all() and len(np.unique(k[:8])) == 8
    x = np.ones(2)
    for stiffness, damping in k[0:8:2]:
        x = integrate(lambda t, x: [x[1], -(stiffness * np.sin(x[0]) + damping * x[1]) / m], [0, 0.5], x)[-1]  # noqa: B023
    close(run.x[-1], x, atol=1e-5)
    study = jrobust.monte_carlo({"robust": filter}, varying, n_draws=2, key=KEY)
    close(study["robust"].error_energy[1], run.error_energy, rtol=1e-5)


AUGMENTED = ExtendedKalmanFilter(jrobust.augment(PLANT), Q, R)
# E (p − nominal)² for a uniform p is (above³ + below³) / (3 (above + below)).
ABOVE, BELOW = np.array([0.6, 0.2, 0.2]), np.array([0.2, 0.0, 0.5])
GUESS, VARIANCE = [3, 0.5, 2], (ABOVE**3 + BELOW**3) / (3 * (ABOVE + BELOW))


@pytest.mark.parametrize(
    "x0, P0, full_x0, full_P0",
    [
        ([1, 0], 0.5, [1, 0, *GUESS], [0.5, 0.5, *VARIANCE]),
        ([1, 0], np.diag([1, 2]), [1, 0, *GUESS], [1, 2, *VARIANCE]),
        ([1, 0], [1, 2, 3, 4, 5], [1, 0, *GUESS], [1, 2, 3, 4, 5]),
        ([1, 0, 3, 1, 2], [1, 2], [1, 0, 3, 1, 2], [1, 2, *VARIANCE]),
        ([1, 0, 3, 1, 2], 0.5, [1, 0, 3, 1, 2], [0.5] * 5),
    ],
)
def test_augment_supplies_whatever_part_of_the_start_is_left_out(x0, P0, full_x0, full_P0):
    assert AUGMENTED.plant.state_names[2:] == ("k[0]", "k[1]", "m")
    unseen = Samples([0.0], [np.nan], [0.0])
    found = jrobust.estimate(AUGMENTED, unseen, x0=x0, P0=P0, layout="matrix")
    for state in (found.state, jrobust.Stream(AUGMENTED).init(0.0, x0, P0)):
        close(state.x, full_x0)
        close(state.P, np.diag(full_P0))


def test_the_priors_serve_a_scenario_and_a_recording():
    filter = ExtendedRobustFilter(jrobust.augment(BIASED.replace(params={"b": 0.5})), Q, R, GAMMA, 1.0)
    estimate = jrobust.simulate(filter, scenario(BIASED, x0_hat=[0.2], P0=0.7), key=KEY).estimate
    close(estimate.x[0], [0.2, 0.5])
    close(estimate.P[0], np.diag([0.7, (0.5**3 + 2**3) / 7.5]))

    ts = np.linspace(0, 1, 5)
    blind = jrobust.Recording(Samples(ts, np.nan * ts), x0=[0], P0=1, reference=np.zeros((5, 1)))
    energy = jrobust.feasible_region(filter, blind, gammas=[GAMMA], scales=[1.0]).worst_energy
    close(energy, np.trapezoid((0.5 - 0.5 * np.exp(-ts)) ** 2, ts), rtol=1e-4)


def test_other_ranges_carry_over_and_a_parameter_without_one_has_no_prior():
    once = jrobust.augment(PLANT, "k")
    assert once.ranges.keys() == {"m"}
    x = jnp.array([0.8, -0.3, 3, 0.5])
    W = ExtendedRobustFilter(once, 0, R, GAMMA, 1.0).terms(0.0, x, jnp.ones(1), None).W
    close(W, np.diag([0, by_hand(x, 1.0)[4][1, 2] ** 2, 0, 0]))
    twice = ExtendedKalmanFilter(jrobust.augment(once).replace(params={"offset": 0.0}), Q, R)
    close(jrobust.Stream(twice).init(0.0, [1, 0], 0.5).P, np.diag([0.5, 0.5, *VARIANCE]))

    unknown = ExtendedKalmanFilter(jrobust.augment(PLANT, ["m", "offset"]), Q, R)
    with pytest.raises(ValueError, match=r"`x0` must have shape \(4,\)"):
        jrobust.Stream(unknown).init(0.0, [1, 0], 0.5)
    with pytest.raises(ValueError, match="`x0_hat` has 2.*`ranges`"):
        jrobust.simulate(unknown, scenario(), key=KEY)
    with pytest.raises(ValueError, match="no `ranges`"):
        jrobust.augment(PLANT.replace(ranges=None))


def of_state(t, x, u, p, scale=1.0):
    return scale * jnp.array([[t], [x[1] * u[0] * p["m"]]])


def of_time(t, a=1.0, b=2.0, c=3.0):
    return jnp.array([[t], [a * b * c]])


class OfState(eqx.Module):
    def __call__(self, t, x, u, p):
        return of_state(t, x, u, p)


class OfTime(eqx.Module):
    def __call__(self, t, *, key=None):
        return of_time(t)


WRAPPERS = [
    lambda function: function,
    jax.jit,
    eqx.filter_jit,
    eqx.Partial,
    functools.partial,
    jax.tree_util.Partial,
    lambda function: lambda *arguments: function(*arguments),
]


@pytest.mark.parametrize("wrap", WRAPPERS)
def test_matrices_may_be_any_callable_of_time_or_of_the_state(wrap):
    t, x, u = 0.5, jnp.array([1.0, 2.0]), jnp.array([1.5])
    for function in map(wrap, (of_time, OfTime(), of_state, OfState())):
        plant = PLANT.replace(G=function, uncertainty=NormBounded(np.eye(2), function).scaled(2))
        close(plant.G_at(t, x, u), [[0.5], [6]])
        close(plant.E1_at(t, x, u), [[1], [12]])
    close(PLANT.replace(G=wrap(of_time)).G_at(t), [[0.5], [6]])
    with pytest.raises(TypeError, match=r"G_at\(t, x, u\)"):
        plant.G_at(t)


def test_augment_gives_its_estimate_of_a_parameter_to_the_matrices():
    E2 = lambda t, x, u, p: p["m"] * x[None]
    plant = jrobust.augment(
        PLANT.replace(G=of_state, uncertainty=NormBounded(np.eye(2), of_state, E2)), "m", drift=True
    )
    point = 0.5, jnp.array([1.0, 2.0, 7.0]), jnp.array([1.5])
    close(plant.G_at(*point), [[0.5, 0], [21, 0], [0, 1]])
    close(plant.E1_at(*point), [[0.5], [21], [0]])
    close(plant.E2_at(*point), [[7, 14]])


@pytest.mark.parametrize(
    "changes, message",
    [
        ({"G": lambda t, x: x}, r"`G` must be .* takes \(t, x\)"),
        ({"G": lambda t, x, u, p: x}, "`G` must have shape"),
        ({"G": lambda t, x, u, p: x[2] * jnp.eye(2)}, "`G` reads entry 2"),
        ({"L": of_state}, "`L` must be a matrix or a function of `t` alone"),
    ],
)
def test_a_bad_matrix_function_is_refused(changes, message):
    with pytest.raises((ValueError, TypeError), match=message):
        PLANT.replace(**changes)


def test_the_plant_reads_its_own_state_and_the_filter_its_estimate():
    G = lambda t, x, u, p: x[None]
    E1, E2 = lambda t, x, u, p: jnp.cos(x)[None], lambda t, x, u, p: 0.5 * x[None] ** 2
    plant = BIASED.replace(ranges=None, G=G, uncertainty=NormBounded([[0.5]], E1, E2))

    def rates(t, state):
        x, x_hat, P = state
        y, noise = x + 0.5 * x**2 * -0.6 * 0.5 * x, R + 0.25 * x_hat**4
        dP = -2 * P + Q * x_hat**2 + np.cos(x_hat) ** 2 - P**2 * (1 / noise - 0.5 - GAMMA**-2)
        dx_hat = -x_hat + P / noise * (y - x_hat) + P * 0.25 * x_hat
        return [-x + np.cos(x) * 0.8 * 0.5 * x + 0.3 * x, dx_hat, dP]

    truth = scenario(plant, w=[0.3], delta=[[0.8], [-0.6]])
    report = jrobust.guarantee(ExtendedRobustFilter(plant, Q, R, GAMMA, 1.0), truth, key=KEY)
    run = report.simulation
    expected = integrate(rates, np.asarray(run.ts), [1, 0.5, 0.5])
    close(np.hstack([run.x, run.estimate.x, run.estimate.P[:, 0]]), expected, atol=2e-5)
    assert failures(report) == ["G, E1 and E2 act at the estimate as they do at the true state"]


def failures(report):
    assert report.holds == all(condition.holds for condition in report.conditions)
    return [condition.statement for condition in report.conditions if not condition.holds]


def test_the_bound_carries_over_to_parameters_that_add_a_known_term():
    filter, truth = (
        ExtendedRobustFilter(BIASED, Q, R, 1.0, 2.0),
        scenario(BIASED, params={"b": Held(Uniform(-1.5, 1))}),
    )
    report = jrobust.guarantee(filter, truth, key=KEY)
    assert report.index < report.bound == 1
    close(report.index, report.simulation.error_energy / (0.5**2 / 0.5 + 2.0 / 2.0**2))
    outside = jrobust.guarantee(filter, truth.replace(params={"b": Held(Uniform(2, 3))}), key=KEY)
    assert failures(outside) == ["The parameters are within reach of their ranges"]


@pytest.mark.parametrize(
    "changes, clip, reason",
    [
        ({}, 5.0, "`clip`"),
        ({"f": lambda t, x, u, p: (p["b"] - 2) * x}, None, "depend on the unknown state"),
        ({"f": lambda t, x, u, p: jnp.exp(p["b"]) - x}, None, "not affine"),
        ({"h": lambda t, x, u, p: x + 1e-4 * jnp.sin(x) + p["b"]}, None, "cross term"),
    ],
)
def test_the_guarantee_names_what_does_not_carry_over(changes, clip, reason):
    plant = BIASED.replace(**changes)
    filter = ExtendedRobustFilter(plant, Q, R, 3.0, 1.0, clip=clip)
    report = jrobust.guarantee(filter, scenario(plant), key=KEY, layout="matrix")
    assert len(failures(report)) == 1 and reason in str(report)


def test_feasibility_follows_the_ranges():
    """Unmeasured, dP/dt = −2 P + (1.5 ε)² + P² / γ² escapes just when γ < 1.5 ε, given long enough."""
    t1, ts = 20.0, np.linspace(0, 20.0, 11)
    blind = jrobust.Recording(Samples(ts, np.full(11, np.nan)), x0=[0], P0=0)
    filter = ExtendedRobustFilter(BIASED, 0, R, 1.0, 1.0)
    # With ω² = (1.5 ε / γ)² − 1, the escape comes at (π/2 + arctan(1/ω)) / ω.
    omega = brentq(lambda omega: (np.pi / 2 + np.arctan(1 / omega)) / omega - t1, 1e-3, 10)
    ratio = np.hypot(1, omega)
    close(jrobust.least_gamma(filter, blind), 1.5 / ratio, rtol=1e-3)
    close(jrobust.usable_range(filter, blind), [1e-4, ratio / 1.5], rtol=1e-3)

    huge = ExtendedRobustFilter(BIASED.replace(ranges={"b": (-1e14, 1e14)}), 0, R, 1.0, 1.0)
    with pytest.raises(jrobust.InfeasibleError, match="narrowing the filter's `ranges`") as refusal:
        jrobust.least_gamma(huge, blind)
    # The search goes to γ = 1e9 and down to ε = 1e-4.
    assert 0.8 * 0.1 * ratio < refusal.value.uncertainty_factor <= 0.1 * ratio


def test_a_linear_plant_has_ranges_but_the_linear_designs_refuse_them():
    matrices = [[-1.0]], [[1.0, 0]], [[1.0]], [[0, 1.0]], [[1.0]]
    plant = jrobust.LinearPlant(*matrices, ranges={"A": (-1.5, -0.8)})
    close(
        ExtendedRobustFilter(plant, 0, R, GAMMA, 1.0).terms(0.0, jnp.array([3.0]), jnp.zeros(0), None).W,
        1.5**2,
    )
    assert np.ptp(drawn(scenario(plant))["A"]) > 0.6
    for design in (
        lambda: jrobust.RobustHInfFilter(plant, 2.0, 1.0),
        lambda: jrobust.RobustHInfSmoother(plant, 2.0, 1.0),
        lambda: jrobust.error_response(jrobust.RobustHInfFilter(plant, np.inf)),
        lambda: jrobust.robust_h2_filter([plant]),
    ):
        with pytest.raises(ValueError, match="`ranges`"):
            design()
    reads_state = jrobust.LinearPlant(*matrices, uncertainty=NormBounded([[1.0]], lambda t, x, u, p: x[None]))
    with pytest.raises(ValueError, match="functions of `t` alone"):
        jrobust.RobustHInfFilter(reads_state, 2.0, 1.0)
