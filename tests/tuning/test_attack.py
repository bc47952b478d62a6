"""The adversary, `margin` and tuning against them, on plants whose answers are known."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from textbook import linear_plant

import jrobust
from jrobust import EnergyBudget, Held, Normal, Scenario, Uniform
from jrobust._tuning.knobs import Knobs
from jrobust._tuning.moves import Moves
from jrobust._tuning.worst_case import target_of

pytestmark = pytest.mark.usefixtures("quick_compilation")

KEY = jax.random.key(0)
QUICK = {"key": KEY, "n_draws": 32, "n_validation": 32}


def blind(plant):
    """Its estimate stays at zero, so the error is the state."""
    return jrobust.ExtendedKalmanFilter(plant, 0, 1e12)


# A phase detector. The error obeys de/dt = w − K (sin e + v), and slips a cycle if the gain K is too low.
LOCK = Scenario(
    jrobust.Plant(lambda t, x, u, p: 0 * x, lambda t, x, u, p: jnp.array([jnp.sin(x[0]), jnp.cos(x[0])]), 1),
    t1=30,
    dt=0.5,
    x0=None,
    x0_hat=None,
    P0=0.1,
    w=EnergyBudget(Held(Normal(), 0.5), 8.0),
    v=EnergyBudget(Held(Normal(), 0.5), 0.3),
)


def test_starts_are_admissible_and_include_pulses_edges_and_switches():
    problem = jrobust.problems.fm()
    moves = Moves(target_of(problem.filters["kalman"], problem.scenario, KEY, True, {}).adversary)
    starts = moves.fresh(200, pulses=0.5).coordinates
    power = starts["v"][..., 0] ** 2
    np.testing.assert_allclose(power.mean(1), 1)
    is_brief = np.sort(power, 1)[:, -100:].sum(1) > 0.99 * power.sum(1)
    delta = starts["delta"].reshape(200, -1)
    assert is_brief[1::2].sum() > 20 and not is_brief[::2].any() and np.abs(delta).max() == 1
    assert 100 < (np.abs(delta) == 1).all(1).sum() < 200 and 20 < (np.ptp(delta, axis=1) > 0).sum() < 100


@pytest.mark.slow
def test_ranges_are_searched_and_a_held_parameter_switches():
    # x' = gain cos t. The largest state needs the gain to change sign with the cosine, or nearly.
    plant = jrobust.Plant(
        lambda t, x, u, p: p["gain"] * jnp.cos(t) + p["push"] + 0 * x,
        lambda t, x, u, p: 0 * x,
        1,
        params={"gain": 0.0, "push": 0.0},
        ranges={"gain": (-1, 1), "push": (-0.1, 0.3)},
    )
    held = {"gain": Held(Uniform(-1, 1), np.pi / 2)}
    scenario = Scenario(plant, t1=2 * np.pi, dt=np.pi / 4, x0=None, x0_hat=None, P0=0, params=held)
    found = jrobust.worst_case(blind(plant), scenario, key=KEY, n_starts=16, steps=10)
    assert set(found.searched) == {"params.gain", "params.push"}
    np.testing.assert_allclose(found.scenario.params["gain"].values, [1, -1, -1, 1])
    np.testing.assert_allclose(found.scenario.params["push"], 0.3)
    twice = jrobust.margin(
        blind(plant), scenario, limit=3 * found.lower_bound, key=KEY, n_starts=16, steps=16
    )
    np.testing.assert_allclose(
        twice.attack.scenario.params["gain"].values, twice.factor * np.array([1, -1, -1, 1])
    )
    np.testing.assert_allclose(twice.attack.scenario.params["push"], 0.1 + 0.2 * twice.factor)


@pytest.mark.slow
def test_ranges_that_a_joint_distribution_leaves_out_are_searched():
    # x = (a + b) t, so the energy is (a + b)² / 3.
    plant = jrobust.Plant(
        lambda t, x, u, p: p["a"] + p["b"] + 0 * x,
        lambda t, x, u, p: 0 * x,
        1,
        params={"a": 0.0, "b": 0.0},
        ranges={"a": (-9, 9), "b": (-1, 2)},
    )
    joint = jrobust.Drawn(lambda key: {"a": 1 + 1e-9 * jax.random.normal(key)})
    scenario = Scenario(plant, t1=1, dt=1, x0=None, x0_hat=None, P0=0, params=joint)
    found = jrobust.worst_case(blind(plant), scenario, key=KEY, n_starts=8, steps=4)
    assert found.searched == ("params.b",) and found.lower_bound == pytest.approx(3)


@pytest.mark.slow
def test_the_margin_of_a_linear_plant_matches_the_closed_form():
    # x = x0 + ∫w, and an energy budget scales with the factor's square.
    plant = linear_plant([[0]], [[0]])
    scenario = Scenario(
        plant, t1=1, dt=1, x0=Uniform(0.5, 1.5), x0_hat=None, P0=0, w=EnergyBudget(Held(Normal()), 4)
    )
    energy = lambda s: (1 + s / 2) ** 2 + (1 + s / 2) * 2 * s + (2 * s) ** 2 / 3
    effort = {"key": KEY, "n_starts": 8, "steps": 8}
    for factor in (0.3, 7.0):
        found = jrobust.margin(blind(plant), scenario, limit=energy(factor), **effort)
        assert factor <= found.factor < 1.002 * factor and ("NOT SAFE" in str(found)) == (factor < 1)
        assert "upper bound" in str(found) and found.attack.lower_bound > found.limit
        np.testing.assert_allclose(found.energies, energy(found.factors), rtol=1e-6)
    replay = jrobust.simulate(blind(plant), found.attack.scenario, key=found.attack.key)
    assert replay.error_energy == found.attack.lower_bound
    assert jrobust.margin(blind(plant), scenario, limit=0.5, **effort).factor == 0
    never = jrobust.margin(blind(plant), scenario, limit=1e9, **effort)
    assert never.factor == np.inf and never.attack is None and "No attack" in str(never)
    with pytest.raises(ValueError, match="limit"):
        jrobust.margin(blind(plant), scenario, limit=0, **effort)


@pytest.mark.slow
def test_the_margin_is_found_below_factors_at_which_runs_cannot_be_finished():
    # x1 = exp(pole t) sets how fast x2 turns, so runs are given up soon after the energy of x1 passes the limit.
    f = lambda t, x, u, p: jnp.array([p["pole"] * x[0], jnp.cos(x[2]), x[0] ** 4])
    plant = jrobust.Plant(
        f, lambda t, x, u, p: 0 * x[:1], 3, params={"pole": -1.0}, ranges={"pole": (-2, 0)}, L=[[1, 0, 0]]
    )
    scenario = Scenario(plant, t1=30, dt=1, x0=[1, 0, 0], x0_hat=None, P0=0)
    effort = {"key": KEY, "n_starts": 8, "steps": 8}
    found = jrobust.margin(blind(plant), scenario, limit=np.expm1(60 * 0.02) / (2 * 0.02), **effort)
    assert found.factor == pytest.approx(1.02, 2e-3)
    beyond = jrobust.margin(blind(plant), scenario, limit=1e9, **effort)
    assert beyond.attack is None and 1.02 < beyond.reach < 1.25 and f"{beyond.reach:.4g} times" in str(beyond)


@pytest.mark.slow
def test_a_polytope_is_scaled_about_its_mean():
    vertices = [jrobust.LinearPlant([[a]], [[1]], [[0]], [[1]], [[1]]) for a in (-3, -1)]
    plant = vertices[0]
    scenario = Scenario(plant, t1=20, dt=1, x0=[1], x0_hat=None, P0=0, params=jrobust.Polytope(vertices))
    idle = jrobust.StateSpaceFilter(plant, [[-1]], [[0]], [[1]])
    # The energy is −1 / 2a, so it passes 1 at a = −2 + 1.5.
    assert jrobust.margin(idle, scenario, limit=1, key=KEY, n_starts=8, steps=8).factor == pytest.approx(
        1.5, 2e-3
    )


@pytest.mark.slow
def test_the_defaults_throw_off_a_filter_just_past_the_cliff_and_the_attack_carries_over():
    problem = jrobust.problems.fm()
    scenario = problem.scenario.replace(t1=25)
    near, neighbour = (jrobust.ExtendedKalmanFilter(problem.plant, Q, 0.01) for Q in (0.265, 0.28))
    found = jrobust.worst_case(near, scenario, key=KEY)
    assert found.lower_bound > 100
    weak = {"key": KEY, "n_starts": 1, "steps": 3}
    assert jrobust.worst_case(neighbour, scenario, **weak).lower_bound < 10
    assert jrobust.worst_case(neighbour, scenario, starts=found, **weak).lower_bound > 100
    with pytest.raises(ValueError, match="same length"):
        jrobust.worst_case(near, scenario.replace(t1=20), starts=[found], **weak)


@pytest.mark.slow
def test_the_built_in_survivor_keeps_track_where_the_default_filter_does_not():
    problem = jrobust.problems.fm()
    effort = {"key": KEY, "n_starts": 32, "steps": 16, "rtol": 1e-5}
    scenario = problem.scenario.replace(t1=25)
    broken = jrobust.worst_case(problem.filters["robust"], scenario, **effort)
    survived = jrobust.worst_case(problem.filters["survivor"], scenario, starts=broken, **effort)
    assert survived.lower_bound < 4 and broken.lower_bound > 100


@pytest.mark.slow
def test_tuning_finds_the_minimax_point():
    # The true drift is from 1 to 9. A model's is best at 5, where the error is 4 t and its energy 16 / 3.
    drifting = lambda t, x, u, p: p["speed"] ** 2 + 0 * x
    plant = jrobust.Plant(drifting, lambda t, x, u, p: 0 * x, 1, params={"speed": 0.01})
    scenario = Scenario(plant, t1=1, dt=1, x0=None, x0_hat=None, P0=0, params={"speed": Uniform(1, 3)})
    effort = {"over": "plant.params.speed", "attack": True, **QUICK}
    tuned = jrobust.tune(blind(plant), scenario, steps=40, **effort)
    assert tuned.attack.after == pytest.approx(16 / 3, rel=0.03)
    assert tuned.attack.before == pytest.approx(27, rel=1e-3)
    assert not tuned.attack.loses_track and not tuned.attack.lost_track_before
    along_lines = jrobust.tune(blind(plant), scenario, optimiser=optax.lbfgs(), steps=5, **effort)
    assert along_lines.attack.after < 0.3 * along_lines.attack.before


@pytest.mark.slow
def test_tuning_recovers_from_past_the_cliff_keeps_clear_of_it_and_is_saved(tmp_path):
    scenario = LOCK
    start = jrobust.ExtendedKalmanFilter(scenario.plant, 0.4, 1.0)
    tuned = jrobust.tune(start, scenario, attack=True, steps=30, **QUICK)
    assert set(tuned.values) == {"Q", "R", "clip"} and tuned.attack.before > 10 * tuned.attack.after
    assert tuned.attack.lost_track_before and not tuned.attack.loses_track
    assert tuned.history["Q"][tuned.chosen_step] == pytest.approx(float(tuned.filter.Q))
    assert (
        jrobust.margin(tuned.filter, scenario, limit=10 * tuned.attack.after, key=KEY, steps=24).factor > 1.04
    )
    tuned.save(tmp_path / "tuned.npz")
    loaded = jrobust.load_tuned(tmp_path / "tuned.npz", start)
    assert start.clip is None and np.array_equal(loaded.filter.clip, tuned.filter.clip)
    assert (loaded.attack, loaded.chosen_step, str(loaded)) == (tuned.attack, tuned.chosen_step, str(tuned))


@pytest.mark.slow
def test_knobs_that_cannot_keep_track_are_reported_with_those_that_would():
    scenario = LOCK
    start = jrobust.ExtendedKalmanFilter(scenario.plant, 0.4, 1.0)
    with pytest.warns(UserWarning) as caught:
        tuned = jrobust.tune(start, scenario, over="clip", attack=True, steps=4, **QUICK)
    assert "keeps track" in str(caught[-1].message) and "Add ['Q', 'R'] to" in str(caught[-1].message)
    assert (
        tuned.attack.loses_track and tuned.attack.after <= tuned.attack.before and "LOSES TRACK" in str(tuned)
    )


@pytest.mark.slow
def test_a_result_that_is_worse_under_attack_gives_way_to_the_start():
    scenario = LOCK
    start = jrobust.ExtendedKalmanFilter(scenario.plant, 13.0, 1.0)
    ever_lower = optax.stateless(lambda gradient, theta: -jnp.ones_like(theta))
    with pytest.warns(UserWarning, match="start is returned"):
        tuned = jrobust.tune(
            start, scenario, over=("Q", "clip"), attack=True, optimiser=ever_lower, steps=8, **QUICK
        )
    assert tuned.filter.Q == 13 and tuned.filter.clip is None and tuned.chosen_step is None
    assert tuned.attack.after == tuned.attack.before and tuned.validation.after == tuned.validation.before


@pytest.mark.slow
def test_a_descent_that_walks_off_the_cliff_returns_to_a_filter_that_it_passed():
    start = jrobust.ExtendedKalmanFilter(LOCK.plant, 0.4, 1.0)
    # Whatever the gradient, log Q rises to where the filter is safe, rests, and falls past the cliff for good.
    changes = jnp.array([1.0] * 4 + [0] * 6 + [-1] * 3 + [0])
    scripted = optax.chain(
        optax.stateless(lambda gradient, theta: jnp.ones_like(theta)),
        optax.scale_by_schedule(lambda count: changes[jnp.minimum(count, len(changes) - 1)]),
    )
    tuned = jrobust.tune(start, LOCK, over="Q", attack=True, optimiser=scripted, steps=16, **QUICK)
    assert tuned.history["Q"][-1] == pytest.approx(0.4 * np.e)
    assert float(tuned.filter.Q) == pytest.approx(0.4 * np.e**4)
    assert tuned.attack.lost_track_before and not tuned.attack.loses_track


@pytest.mark.slow
def test_tuning_on_draws_reports_the_attack_and_warns():
    # White noise in w barely moves the state, so the draws favour a low gain, which a steady push defeats.
    scenario = LOCK.replace(v=jrobust.WhiteNoise(0.01))
    start = jrobust.ExtendedKalmanFilter(scenario.plant, 400.0, 1.0)
    with pytest.warns(UserWarning, match="worse than the start.*attack=True"):
        tuned = jrobust.tune(start, scenario, over="Q", risk="mean", steps=5, **QUICK)
    assert tuned.attack.after > tuned.attack.before
    assert (
        jrobust.tune(start, scenario, over="Q", risk="mean", steps=5, check_attack=False, **QUICK).attack
        is None
    )


def test_N_scale_scales_a_matrix_and_a_function_alike():
    terms = []
    for N in ([[2.0]], lambda t, x, u, p: 2 * x):
        plant = linear_plant([[-1]], [[1]], uncertainty=jrobust.NormBounded(N, [[1.0]]))
        knobs = Knobs(jrobust.ExtendedRobustFilter(plant, 1, 1, np.inf, 1), 1.0, "N_scale")
        terms.append(knobs.member(jnp.log(jnp.array([0.25])))[0].terms(0.0, jnp.ones(1), jnp.zeros(0), None))
    np.testing.assert_allclose(
        [(each.M[0, 0], each.b[0], each.W[0, 0]) for each in terms], [(0.5, 0.25, 2)] * 2
    )


def test_an_assumed_delta_moves_the_model_and_its_sdc_form_as_it_moves_the_true_plant():
    plant = jrobust.problems.second_order().plant
    N = lambda t, x, u, p: jnp.sin(x)
    plant = plant.replace(uncertainty=jrobust.NormBounded(N, [[1.0], [2.0]], [[0.5]]))
    knobs = Knobs(jrobust.RobustSDREFilter(plant, 1, 1, 5, 5), 1.0, ("delta", "N_scale"))
    theta = jnp.array([30.0, -10, 20, 5, -1])
    delta = knobs.values(theta)["delta"]
    assert 0.9 < np.linalg.norm(delta, 2) < 1
    # `replace` checks the SDC form against the new f and h.
    model = knobs.member(theta)[0].plant.replace()
    point = 0.0, jnp.array([0.3, -0.7]), jnp.zeros(0)
    dx, y = plant.equations(*point, jnp.zeros(1), jnp.zeros(1), delta)
    np.testing.assert_allclose(model.f_at(*point), dx)
    np.testing.assert_allclose(model.h_at(*point), y)


@pytest.mark.slow
def test_the_assumed_delta_goes_to_the_middle_of_the_true_ones_and_is_saved(tmp_path):
    # x' = Δ, from 0.2 to 0.8. A model's is best at 0.5, where the error is 0.3 t and its energy 0.03.
    uncertainty = jrobust.NormBounded(lambda t, x, u, p: jnp.ones(1), [[1.0]])
    plant = jrobust.Plant(lambda t, x, u, p: 0 * x, lambda t, x, u, p: 0 * x, 1, uncertainty=uncertainty)
    scenario = Scenario(plant, t1=1, dt=1, x0=None, x0_hat=None, P0=0, delta=Uniform(0.2, 0.8))
    tuned = jrobust.tune(blind(plant), scenario, over="delta", attack=True, steps=40, **QUICK)
    assert tuned.attack.after == pytest.approx(0.03, rel=0.05)
    tuned.save(tmp_path / "tuned.npz")
    loaded = jrobust.load_tuned(tmp_path / "tuned.npz", blind(plant)).filter
    assert loaded.plant.f_at(0.0, jnp.zeros(1), jnp.zeros(0)) == pytest.approx(0.5, abs=0.01)
