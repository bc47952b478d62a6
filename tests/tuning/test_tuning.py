"""Feasibility, tuning and the worst-case search, on plants whose answers are known."""

import control
import jax
import numpy as np
import optax
import pytest
from scipy.linalg import solve_continuous_are
from textbook import linear_plant

import jrobust
from jrobust import EnergyBudget, Held, Normal, Recording, Scenario, Uniform, WhiteNoise
from jrobust._engine.integrator import make_integrator
from jrobust._tuning.batches import Evaluator
from jrobust._tuning.knobs import Knobs
from jrobust._tuning.objective import make_objective

KEY = jax.random.key(0)
QUICK = {"key": KEY, "n_draws": 128, "n_validation": 128, "check_attack": False}


def scalar(a=-1.0, c=1.0, size=0.5, t1=10):
    plant = linear_plant([[a]], [[c]], uncertainty=jrobust.NormBounded([[1.0]], [[size]]))
    noise = {"w": WhiteNoise(0.5), "v": WhiteNoise(0.1), "delta": Uniform(-1, 1)}
    return Scenario(plant, t1=t1, dt=0.05, x0=None, x0_hat=None, P0=0.1, **noise)


def pole_time(gamma, epsilon, size=0.5):
    """Of dP/dt = −2P + W + S P² from 0.1, for the filters of `robust`."""
    W, S = 0.5 + (epsilon * size) ** 2, 2 / epsilon**2 + 1 / gamma**2 - 10
    if S * W <= 1:
        root = np.sqrt(1 - S * W)
        return (
            np.inf
            if 1 + root >= 0.1 * S
            else np.log((0.1 * S - 1 + root) / (0.1 * S - 1 - root)) / (2 * root)
        )
    root = np.sqrt(S * W - 1)
    return (np.pi / 2 - np.arctan((0.1 * S - 1) / root)) / root


def robust(scenario, gamma=2.0, epsilon=1.0):
    return jrobust.ExtendedRobustFilter(scenario.plant, 0.5, 0.1, gamma, epsilon)


def test_feasibility_matches_the_closed_form():
    scenario = scalar()
    gamma = jrobust.least_gamma(robust(scenario), scenario, n_draws=2)
    assert pole_time(gamma / 1.0003, 1) < 10 < pole_time(gamma, 1)
    low, _ = jrobust.usable_range(robust(scenario), scenario, n_draws=2)
    assert pole_time(2, low / 1.0003) < 10 < pole_time(2, low)
    region = jrobust.feasible_region(
        robust(scenario), scenario, gammas=[0.1, 0.4, 3], scales=[0.2, 0.5, 2], n_draws=2
    )
    times = np.array([[pole_time(g, e) for g in region.gammas] for e in region.scales])
    assert np.array_equal(region.feasible, times > 10)
    np.testing.assert_allclose(region.t_fail[~region.feasible], times[times < 10], rtol=1e-4)


def test_nothing_feasible_says_what_would_be():
    # Unobserved, the filter exists only while √2 times the uncertainty is within the plant's own decay.
    scenario = scalar(c=0.0, size=4.0).replace(delta=Uniform(-0.1, 0.1))
    with pytest.raises(jrobust.InfeasibleError, match="uncertainty is too large") as caught:
        jrobust.least_gamma(robust(scenario), scenario)
    assert 0.85 < 4 * caught.value.uncertainty_factor * 2**0.5 < 1.1
    with pytest.raises(jrobust.InfeasibleError, match="undetectable"):
        jrobust.least_gamma(robust(scalar(a=3.0, c=0.0)), scalar(a=3.0, c=0.0))
    with pytest.raises(jrobust.InfeasibleError, match="epsilon from"):
        jrobust.least_gamma(robust(scalar(), epsilon=0.01), scalar())
    shrunk = scalar(c=0.0, size=4.0 * caught.value.uncertainty_factor)
    assert jrobust.feasible_region(robust(shrunk), shrunk, gammas=[1e9], n_draws=2).feasible.any()


@pytest.mark.usefixtures("quick_compilation")
def test_a_gamma_that_is_too_small_is_not_blamed_on_the_sensors():
    scenario = scalar()
    with pytest.raises(jrobust.InfeasibleError, match="one does at a larger gamma"):
        jrobust.tune(jrobust.ExtendedHInfFilter(scenario.plant, 0.5, 0.1, 1e-3), scenario, over="Q", **QUICK)


def test_one_known_reference_value_cannot_be_scored():
    ts, kalman = np.arange(10.0), jrobust.ExtendedKalmanFilter(scalar().plant, 1, 1)
    reference = np.where(np.isin(ts, [1, 2, 9]), 0.0, np.nan)[:, None]
    recording = Recording(jrobust.Samples(ts, ts[:, None]), x0=[0], P0=1, reference=reference)
    with pytest.raises(ValueError, match="only one"):
        jrobust.tune(kalman, recording, key=KEY)


@pytest.mark.slow
@pytest.mark.usefixtures("quick_compilation")
def test_tuning_recovers_from_an_infeasible_start_and_is_saved(tmp_path):
    scenario = scalar()
    start = robust(scenario, 0.01, 0.004)
    tuned = jrobust.tune(start, scenario, over=("gamma", "epsilon"), steps=20, **QUICK)
    assert tuned.validation.before.failed == 128 and tuned.validated
    assert tuned.training.after.mean != tuned.validation.after.mean
    study = jrobust.monte_carlo(
        {"tuned": tuned.filter, "sane": robust(scenario)}, scenario, n_draws=256, key=KEY
    )
    assert study["tuned"].error_energy.max() < 1.02 * study["sane"].error_energy.max()
    tuned.save(tmp_path / "tuned.npz")
    loaded = jrobust.load_tuned(tmp_path / "tuned.npz", start)
    assert loaded.filter.epsilon == tuned.filter.epsilon and str(loaded) == str(tuned)
    with pytest.raises(ValueError, match="holds a tuned ExtendedRobustFilter"):
        jrobust.load_tuned(tmp_path / "tuned.npz", jrobust.ExtendedKalmanFilter(scenario.plant, 1, 1))


@pytest.mark.slow
@pytest.mark.usefixtures("quick_compilation")
def test_the_sdre_papers_printed_values_are_repaired():
    problem = jrobust.problems.second_order()
    printed = jrobust.RobustSDREFilter(problem.plant, 1, 0.1, 0.5, 0.004)
    # The whole ball has rare draws that send the plant to another equilibrium, too rare for so few draws.
    scenario = problem.scenario.replace(dt=0.1, delta=jrobust.Ball(0.5))
    tuned = jrobust.tune(printed, scenario, over=("gamma", "mu"), steps=8, **QUICK)
    assert tuned.validation.before.failed == 128 and tuned.validated
    filters = {"tuned": tuned.filter, "chosen by trial": problem.filters["robust"]}
    study = jrobust.monte_carlo(filters, scenario, n_draws=128, key=KEY)
    assert study["tuned"].error_energy.max() < study["chosen by trial"].error_energy.max()


@pytest.mark.slow
@pytest.mark.parametrize("optimiser", [None, optax.lbfgs()], ids=["adam", "lbfgs"])
@pytest.mark.usefixtures("quick_compilation")
def test_the_mean_is_least_at_the_true_Q(optimiser):
    scenario = scalar().replace(delta=None)
    start = jrobust.ExtendedKalmanFilter(scenario.plant, 8, 0.1)
    tuned = jrobust.tune(start, scenario, over="Q", risk="mean", optimiser=optimiser, steps=25, **QUICK)
    assert pytest.approx(0.5, rel=0.15) == tuned.filter.Q


@pytest.mark.slow
def test_a_filter_that_fails_in_validation_is_not_returned_silently():
    scenario = scalar()
    scenario = scenario.replace(plant=scenario.plant, params={"A": Uniform(-1, 90)})
    with pytest.warns(UserWarning, match="fails on .* validation draws"):
        tuned = jrobust.tune(jrobust.ExtendedKalmanFilter(scenario.plant, 1, 0.1), scenario, steps=1, **QUICK)
    assert not tuned.validated and "FAILS" in str(tuned)


@pytest.mark.parametrize(
    "over", [("gamma", "epsilon"), ("gamma", "Q", "P0", "plant.params.A")], ids=["forward", "reverse"]
)
@pytest.mark.usefixtures("quick_compilation")
def test_gradients_match_finite_differences_and_survive_a_failed_draw(over):
    uncertainty = jrobust.NormBounded([[1.0, 0.0]], [[0.5], [0.0]])
    f = lambda t, x, u, p: p["A"] @ x + x[::-1] ** 2
    plant = jrobust.Plant(f, lambda t, x, u, p: x[:1], 2, params={"A": -np.eye(2)}, uncertainty=uncertainty)
    scenario = Scenario(plant, t1=3, dt=0.1, x0=Uniform(0, 1.5), x0_hat=None, P0=0.1, v=WhiteNoise(0.01))
    filter = jrobust.ExtendedRobustFilter(plant, [[0.3, 0.1], [0.1, 0.2]], 0.1, 9, 3)
    knobs, objective = Knobs(filter, scenario.P0, over), make_objective(filter, scenario, KEY)
    evaluator, cases = Evaluator(knobs, objective, make_integrator({"rtol": 1e-9})), objective.cases(0, 32)
    scores, gradients = evaluator.gradients(np.zeros(knobs.size), cases)
    good = scores.code == 0
    assert 0 < good.sum() < 32 and not gradients[~good].any()
    up, down = evaluator.scores(1e-4 * np.array([1, -1])[:, None, None] * np.eye(knobs.size), cases).energy[
        ..., good
    ]
    np.testing.assert_allclose(gradients[good].T, (up - down) / 2e-4, rtol=1e-5, atol=1e-9)


@pytest.mark.slow
@pytest.mark.usefixtures("quick_compilation")
def test_tuning_on_a_record_with_and_without_a_reference():
    scenario = scalar(t1=400).replace(delta=None, v=Held(Normal(0, 0.3)), dt=0.02, sample_period=0.1)
    start = jrobust.ExtendedKalmanFilter(scenario.plant, 5, 0.02)
    run = jrobust.simulate(start, scenario, key=KEY)
    record = jrobust.Samples(run.ts[::5], run.y[::5].at[0].set(np.nan).at[7].set(np.nan))
    blind = jrobust.tune(start, Recording(record, x0=[0], P0=0.1), over=("Q", "R"), key=KEY)
    assert pytest.approx((0.5, 0.09), rel=0.2) == (blind.filter.Q, blind.filter.R)
    seeing = jrobust.tune(start, Recording(record, x0=[0], P0=0.1, reference=run.x[::5]), over="Q", key=KEY)
    assert pytest.approx(0.5 / 0.09, rel=0.3) == seeing.filter.Q / 0.02
    assert seeing.validation.after.worst < 0.7 * seeing.validation.before.worst


@pytest.mark.slow
def test_several_recordings_are_pooled_each_from_its_own_start(capsys):
    plant = linear_plant([[0]], [[1]])
    start = jrobust.ExtendedKalmanFilter(plant, 1e-12, 0.1)
    # Alone, each would give its own variance. Together they give the mean, weighted by their lengths.
    noises = [
        std * np.random.default_rng(seed).normal(size=n) for seed, (std, n) in enumerate([(1, 300), (3, 100)])
    ]
    logs = [
        Recording(jrobust.Samples(np.arange(len(noise)), level + noise), x0=[level], P0=1e-12)
        for level, noise in zip((5, -40), noises)
    ]
    tuned = jrobust.tune(start, logs, over="R", validation=logs[::-1], key=KEY, progress=True)
    assert pytest.approx(np.mean(np.concatenate(noises) ** 2), rel=0.02) == tuned.filter.R
    assert tuned.attack is None and tuned.validation.after.mean == pytest.approx(tuned.training.after.mean)
    assert tuned.history["R"][tuned.chosen_step] == pytest.approx(float(tuned.filter.R))
    shown = capsys.readouterr().err
    assert -1 < shown.find("Compiling") < shown.find("Scouting, round 1") < shown.find("Tuning")
    seeing = Recording(logs[0].record, x0=[5], P0=1, reference=np.full((300, 1), 5))
    short = Recording(logs[0].record[:2], x0=[5], P0=1)
    for given, message in (
        ([], "empty"),
        ([logs[0], seeing], "all of them"),
        ([logs[0], short], "Recording 2 of 2"),
    ):
        with pytest.raises(ValueError, match=message):
            jrobust.tune(start, given, key=KEY)
    with pytest.raises(TypeError, match="Wrap it"):
        jrobust.tune(start, [logs[0].record], key=KEY)


@pytest.mark.slow
def test_the_attack_approaches_the_hinf_norm_from_below():
    A, C, G = np.array([[0, 1], [-4, -0.6]]), np.array([[1.0, 0]]), np.array([[0], [1.0]])
    P = solve_continuous_are(A.T, C.T, G @ G.T, [[0.5]])
    norm = control.norm(
        control.ss(A - P @ C.T @ C / 0.5, np.hstack([G, 0 * G]), np.eye(2), 0), "inf", method="scipy"
    )
    plant = linear_plant(A, C, G=G)
    scenario = Scenario(
        plant, t1=60, dt=0.1, x0=None, x0_hat=None, P0=P, w=EnergyBudget(WhiteNoise(), 2, weight=4)
    )
    filter = jrobust.ExtendedKalmanFilter(plant, 1, 0.5)
    found = jrobust.worst_case(filter, scenario, key=KEY, n_starts=4)
    assert 0.95 * norm < (found.lower_bound / 0.5) ** 0.5 <= norm
    assert "lower bound" in str(found)
    assert jrobust.simulate(filter, found.scenario, key=found.key).error_energy == found.lower_bound


@pytest.mark.slow
def test_the_attack_finds_the_corner_and_tune_trains_against_it():
    scenario = scalar(t1=3).replace(w=None, v=EnergyBudget(Held(Normal(), 0.5), 0.01), x0=Uniform(0.5, 1))
    scenario = scenario.replace(params={"A": Uniform(-1.5, -0.5)})
    filter = jrobust.ExtendedKalmanFilter(scenario.plant, 0.01, 1)
    found = jrobust.worst_case(filter, scenario, key=KEY, n_starts=16)
    np.testing.assert_allclose([found.scenario.x0[0], found.scenario.params["A"][0, 0]], [1, -0.5])
    np.testing.assert_allclose(found.scenario.delta.values, 1)
    tuned = jrobust.tune(filter, scenario, over="Q", attack=True, steps=15, **QUICK)
    after = jrobust.worst_case(tuned.filter, scenario, key=KEY, n_starts=16)
    assert after.lower_bound < 0.1 * found.lower_bound


@pytest.mark.slow
def test_the_attack_beats_ten_thousand_random_draws_of_fm():
    problem = jrobust.problems.fm()
    filter, scenario = problem.filters["robust"], problem.scenario.replace(t1=10)
    study = jrobust.monte_carlo({"a": filter}, scenario, n_draws=10_000, key=KEY)
    found = jrobust.worst_case(filter, scenario, key=KEY, n_starts=16, steps=5)
    assert study["a"].error_energy.max() < found.lower_bound < np.inf
    run = found.simulation
    assert (
        0.05 * np.sum(50 * run.w[:-1] ** 2) <= 5 + 1e-9 and 0.05 * np.sum(100 * run.v[:-1] ** 2) <= 5 + 1e-9
    )
    assert np.abs(run.delta).max() <= 1


def test_bad_requests_are_refused():
    scenario = scalar()
    with pytest.raises(ValueError, match="`over` names 'mu'"):
        jrobust.tune(robust(scenario), scenario, over=["mu"], key=KEY)
    with pytest.raises(ValueError, match="nothing bounded"):
        jrobust.worst_case(robust(scenario), scenario.replace(delta=None), key=KEY)
    with pytest.raises(TypeError, match="no gamma"):
        jrobust.least_gamma(jrobust.ExtendedKalmanFilter(scenario.plant, 1, 1), scenario)
    with pytest.raises(ValueError, match="needs a `reference`"):
        jrobust.tune(robust(scenario), Recording(jrobust.Signal([0, 1, 2], [[0]] * 3), x0=[0], P0=1), key=KEY)


@pytest.mark.usefixtures("quick_compilation")
def test_tuned_matrices_stay_positive_definite_and_a_blend_can_move():
    plant = jrobust.problems.second_order().plant
    plant = plant.replace(G=None, sdc=jrobust.BlendedSDC(plant.sdc, jrobust.AutomaticSDC(plant.f, plant.h)))
    knobs = Knobs(
        jrobust.SDREFilter(plant, [[1, 1], [1, 1]], 1), np.ones(2), ["Q", "blend", lambda f: f.R, "P0"]
    )
    for theta in 2 * np.random.default_rng(0).normal(size=(5, knobs.size)):
        filter, P0 = knobs.member(theta)
        assert np.linalg.eigvalsh(filter.Q).min() > 0 and filter.R > 0 and (P0 > 0).all()
        assert filter.plant.sdc.weight != 0.5


@pytest.mark.usefixtures("quick_compilation")
def test_a_sparse_wrapped_reference_gives_the_whole_energy():
    plant, ts = linear_plant([[0]], [[1]], L=[[0.5]], angle_states=[0]), np.linspace(0, 10, 101)
    reference = np.where(np.arange(101) % 10, np.nan, 0.5 * (0.2 + 2 * np.pi))[:, None]
    recording = Recording(jrobust.Samples(ts, np.zeros(101)), x0=[0], P0=1, reference=reference)
    score = recording.score(jrobust.ExtendedKalmanFilter(plant, 1, 1), recording.P0, make_integrator({}))
    assert score.error_energy == pytest.approx(10 * 0.1**2)
