"""Scenarios, draws and summaries."""

import json

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats
from scipy.linalg import solve_continuous_are
from textbook import integrate, linear_plant

import jrobust
from jrobust import RESULTS, Ball, EnergyBudget, Held, Normal, Scenario, Sinusoid, Uniform, WhiteNoise
from jrobust._study.summary import summarise

KEY = jax.random.key(0)
close = np.testing.assert_allclose
FM = jrobust.problems.fm()
SHORT = FM.scenario.replace(t1=5)


@pytest.mark.slow
@pytest.mark.usefixtures("quick_compilation")
def test_a_draw_depends_only_on_the_key_and_its_index():
    filters = {"a": FM.filters["robust"], "b": FM.filters["robust"]}
    study = jrobust.monte_carlo(filters, SHORT, n_draws=70, key=KEY, chunk_size=32)
    energy = study["a"].error_energy
    assert len(np.unique(energy)) == 70 and np.array_equal(energy, study["b"].error_energy)
    other = jrobust.monte_carlo(
        {"a": filters["a"]}, SHORT, n_draws=20, key=KEY, chunk_size=7, threads=1, layout="matrix"
    )
    close(other["a"].error_energy, energy[:20], rtol=1e-10)
    close(study.replay("a", 69).error_energy, energy[69], rtol=1e-10)
    full = jrobust.monte_carlo({"a": filters["a"]}, SHORT, n_draws=3, key=KEY, trajectories=True)["a"]
    close(full.simulations.x[2], study.replay("a", 2).x, atol=1e-12)


@pytest.mark.usefixtures("quick_compilation")
def test_new_numbers_do_not_recompile(compilations):
    def run(gamma, Q, seed):
        filter = jrobust.ExtendedRobustFilter(jrobust.problems.fm().plant, Q, 0.01, gamma, 1)
        return jrobust.monte_carlo({"a": filter}, SHORT, n_draws=32, key=jax.random.key(seed))[
            "a"
        ].error_energy

    first = run(1.06, 0.02, 0)
    compilations.clear()
    assert not np.array_equal(run(2, 1, 1), first)
    assert not compilations


@pytest.mark.slow
@pytest.mark.usefixtures("quick_compilation")
def test_a_study_composes_with_jit_and_grad():
    scenario = Scenario(
        linear_plant([[-1]], [[1]]), t1=2, dt=0.1, x0=Normal(), x0_hat=None, P0=1, v=WhiteNoise(0.1)
    )

    def mean(R):
        filters = {"k": jrobust.ExtendedKalmanFilter(scenario.plant, 1, R)}
        return jrobust.monte_carlo(filters, scenario, n_draws=40, key=KEY)["k"].error_energy.mean()

    assert jax.jit(jax.grad(mean))(0.5) == pytest.approx(float(mean(0.5001) - mean(0.4999)) / 2e-4, rel=1e-5)


@pytest.mark.slow
@pytest.mark.usefixtures("quick_compilation")
def test_failed_draws_are_counted_and_stay_in_the_worst_case(tmp_path):
    plant = jrobust.Plant(lambda t, x, u, p: x**2, lambda t, x, u, p: x, 1)
    scenario = Scenario(plant, t1=1, dt=0.1, x0=Uniform(0, 2), x0_hat=None, P0=1)
    filters = {
        "fine": jrobust.ExtendedHInfFilter(plant, 1, 1, 100),
        "bad": jrobust.ExtendedHInfFilter(plant, 1, 1, 0.1),
    }
    study = jrobust.monte_carlo(filters, scenario, n_draws=32, key=KEY)
    x0 = np.array([scenario.draw(jax.random.fold_in(KEY, i)).x0[0] for i in range(32)])
    assert np.array_equal(study["fine"].failed, x0 > 1) and study["bad"].failed.all()
    assert np.all(study["bad"].result == RESULTS.riccati_escape)
    summary = study["fine"].summary()
    assert sum(summary.failures.values()) == (x0 > 1).sum()
    assert summary.worst == summary.mean.value == np.inf > summary.mean_of_successful.value
    assert "Raise gamma" in str(study)
    assert json.loads(study.to_json())["filters"]["bad"]["failures"] == {"riccati_escape": 32}
    study.save(tmp_path / "study.npz")
    loaded = jrobust.load_study(tmp_path / "study.npz")
    assert str(loaded) == str(study) and loaded.key == KEY
    close(loaded["fine"].t_fail, study["fine"].t_fail, rtol=0)


@pytest.mark.parametrize("sample_period", [None, 0.02])
def test_white_noise_gives_the_kalman_variance(sample_period):
    A, C, Q, R = np.array([[0, 1], [-2, -1.0]]), np.array([[1.0, 0]]), np.array([[0.3, 0.2], [0.2, 0.5]]), 0.1
    P = solve_continuous_are(A.T, C.T, Q, [[R]])
    start = jrobust.Drawn(lambda key: jax.random.multivariate_normal(key, np.zeros(2), P))
    noise = {"w": WhiteNoise(Q), "v": WhiteNoise(R), "sample_period": sample_period}
    scenario = Scenario(linear_plant(A, C), t1=10, dt=0.01, x0=start, x0_hat=None, P0=P, **noise)
    filter = jrobust.ExtendedKalmanFilter(scenario.plant, Q, R / (sample_period or 1))
    mean = (
        jrobust.monte_carlo({"k": filter}, scenario, n_draws=2048, key=KEY)["k"]
        .summary(confidence=0.999)
        .mean
    )
    assert mean.low < 10 * np.trace(P) < mean.high < 1.06 * mean.low


@pytest.mark.usefixtures("quick_compilation")
def test_the_true_plant_follows_delta_params_and_holds_off_the_grid():
    uncertainty = jrobust.NormBounded([[1.0]], E1=[[0.5]], E2=[[0.3]])
    plant = linear_plant([[-1]], [[1]], uncertainty=uncertainty)
    w, delta = jrobust.Piecewise([1, -2, 3], 0.35), lambda t: [[0.6 * jnp.cos(t)], [0.5]]
    scenario = Scenario(plant, t1=1, dt=0.3, x0=[1], x0_hat=[0], P0=1, w=w, delta=delta, params={"A": [[-2]]})
    run = jrobust.simulate(jrobust.ExtendedKalmanFilter(plant, 1, 1), scenario, key=KEY)
    state = [1, 0, 1, 0]
    for value, ends in zip([1, -2, 3], [(0, 0.35), (0.35, 0.7), (0.7, 1)]):

        def rates(t, state, value=value):
            x, x_hat, P, _ = state
            return [
                (0.3 * np.cos(t) - 2) * x + value,
                P * (1.15 * x - x_hat) - x_hat,
                1 - 2 * P - P**2,
                (x - x_hat) ** 2,
            ]

        state = integrate(rates, ends, state)[-1]
    close(run.ts, [0, 0.3, 0.6, 0.9, 1])
    close([run.x[-1, 0], run.estimate.x[-1, 0], run.estimate.P[-1, 0, 0], run.error_energy], state, rtol=1e-5)
    close(run.y, 1.15 * run.x)


def draws(count=2000, **fields):
    plant = linear_plant(-np.eye(2), np.eye(2), uncertainty=jrobust.NormBounded(np.eye(2), np.eye(2)))
    scenario = Scenario(plant, **({"t1": 3, "dt": 0.1, "x0": None, "x0_hat": None, "P0": 1} | fields))

    def one(key, ts):
        draw = scenario.draw(key)
        return draw.x0, {
            name: jax.vmap(lambda t, p=p: p.at(t, p.hold(t)))(ts) for name, p in draw.paths.items()
        }

    return jax.jit(jax.vmap(one, (0, None)))(jax.random.split(KEY, count), np.arange(0.0005, 3, 0.001))


@pytest.mark.slow
def test_distributions_have_their_laws_and_are_independent():
    x0, paths = draws(
        x0=Normal([1, -1], 2), w=Held(Uniform(-1, 3), 1.0), v=Held(Normal()), delta=Held(Ball(), 1.5)
    )
    w, v = (
        np.asarray(paths["w"][:, ::1000]).reshape(2000, -1),
        np.asarray(paths["v"][:, :300:100]).reshape(2000, -1),
    )
    assert np.array_equal(paths["w"][:, 0], paths["w"][:, 999])
    norms = np.linalg.norm(paths["delta"][:, 0], 2, axis=(1, 2))
    for sample, law in (
        ((x0 - np.array([[1, -1]])) / 2, "norm"),
        ((w + 1) / 4, "uniform"),
        (v, "norm"),
        (norms**4, "uniform"),
    ):
        assert stats.kstest(np.ravel(sample), law).pvalue > 1e-3
    assert np.abs(np.corrcoef(np.hstack([x0, w, v]).T) - np.eye(14)).max() < 4 / 2000**0.5


@pytest.mark.usefixtures("quick_compilation")
def test_budgets_are_spent_and_the_edge_is_reached():
    held, smooth = EnergyBudget(Held(Normal(), 0.7), 5, [2, 3]), EnergyBudget(Sinusoid(1, Uniform(1, 9)), 4)
    _, paths = draws(5, w=held, v=smooth, delta=Ball(edge=True))
    close((paths["w"] ** 2 @ np.array([2.0, 3])).sum(1) * 0.001, 5, rtol=1e-9)
    close((paths["v"] ** 2).sum((1, 2)) * 0.001, 4, rtol=1e-5)
    close(np.linalg.norm(paths["delta"][:, 0], 2, axis=(1, 2)), 1)


@pytest.mark.usefixtures("quick_compilation")
def test_an_augmented_filter_runs_beside_a_plain_one():
    plant = jrobust.Plant(lambda t, x, u, p: p["push"] - x, lambda t, x, u, p: x, 1, params={"push": 0.0})
    scenario = Scenario(
        plant, t1=20, dt=0.1, x0=[0], x0_hat=[0, 0], P0=[0.01, 4], params={"push": Uniform(1, 2)}
    )
    plants = {"plain": plant, "augmented": jrobust.augment(plant, ["push"])}
    filters = {name: jrobust.ExtendedKalmanFilter(model, 0.01, 0.01) for name, model in plants.items()}
    study = jrobust.monte_carlo(filters, scenario, n_draws=8, key=KEY)
    assert (study["augmented"].error_energy < 0.01 * study["plain"].error_energy).all()
    close(study.replay("plain", 3).error_energy, study["plain"].error_energy[3], rtol=1e-9)


def test_confidence_intervals_match_scipy():
    energies = np.random.default_rng(0).exponential(size=500)
    codes = (energies > 4).astype(int)
    summary = summarise(np.where(codes, np.inf, energies), codes, (0.5, 0.9, 0.999), 0.95)
    close(summary.failure_rate[1:], stats.binomtest(codes.sum(), 500).proportion_ci())
    close(summary.mean_of_successful[1:], stats.ttest_1samp(energies[codes == 0], 0).confidence_interval())
    for level in (0.5, 0.9):
        close(summary.quantiles[level][1:], stats.quantile_test(energies, p=level).confidence_interval())
    assert summary.quantiles[0.999].value == np.inf


@pytest.mark.parametrize("name", ["second_order", "pendulum", "robot"])
@pytest.mark.usefixtures("quick_compilation")
def test_the_built_in_problems_run(name):
    problem = getattr(jrobust.problems, name)()
    study = jrobust.monte_carlo({"robust": problem.filters["robust"]}, problem.scenario, n_draws=32, key=KEY)
    assert not study["robust"].failed.any()
