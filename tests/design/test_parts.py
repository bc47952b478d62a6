"""The parts of `design` that compile no filter: candidates, saved recipes, the race's rules and ties."""

import json
from pathlib import Path
from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.stats import ttest_rel

import jrobust
from jrobust._design.candidates import candidates
from jrobust._design.clock import Clock
from jrobust._design.effort import Effort
from jrobust._design.entrant import _tunable
from jrobust._design.evidence import Evidence
from jrobust._design.race import race
from jrobust._design.ranges import known_ranges
from jrobust._design.ranking import is_significant, ranked
from jrobust._design.saved import designed
from jrobust._design.source import code_of
from jrobust._design.verdict import verdict
from jrobust._tuning.knobs import Knobs
from jrobust._tuning.settings import N_SCALE, spare_knobs, with_values
from jrobust._tuning.tuned import Comparison, Performance

pytestmark = pytest.mark.usefixtures("quick_compilation")

SAVED = Path(__file__).parents[1] / "saved"
BOUND = jrobust.NormBounded([[1.0, 0.0]], [[0.0], [0.4]])


def spring(**more):
    f = lambda t, x, u, p: jnp.array([x[1], -p["k"] * jnp.sin(x[0]) - x[1]])
    return jrobust.Plant(f, lambda t, x, u, p: x[:1], 2, params={"k": 1.0}, G=[[0], [1]], **more)


def spring_sdc(t, x, u, p):
    return jnp.array([[0, 1], [-p["k"] * jnp.sinc(x[0] / np.pi), -1]]), jnp.array([[1.0, 0.0]])


def linear(**more):
    return jrobust.LinearPlant([[0, 1], [-1, -1]], [[0, 0], [1, 0]], [[1, 0]], [[0, 0.3]], [[0, 1]], **more)


def candidates_for(plant, **fields):
    scenario = jrobust.Scenario(plant, t1=1, dt=0.5, P0=1, **{"x0": None, "x0_hat": None} | fields)
    return {
        each.name: each
        for each in candidates(plant, scenario, (1, 1), known_ranges(plant, scenario), None, ())
    }


K = jrobust.Uniform(0.5, 2)
CASES = {
    "nothing": (spring(), {}, "hinf"),
    "bound": (spring(uncertainty=BOUND, sdc=spring_sdc), {}, "hinf robust robust_sdre"),
    "ranges": (spring(ranges={"k": (0.5, 2)}), {}, "robust augmented robust_sdre bank"),
    "drawn": (
        spring(uncertainty=jrobust.NormBounded(lambda t, x, u, p: jnp.sin(x[:1]), BOUND.E1)),
        {"params": {"k": jrobust.Held(K, 0.5)}, "sample_period": 0.5},
        "robust robust_ranges augmented_drift robust_sdre bank",
    ),
    "linear": (linear(uncertainty=BOUND), {}, "linear_hinf robust robust_sdre"),
    "linear ranges": (
        linear(ranges={"A": ([[0, 1], [-2, -1]], [[0, 1], [-0.5, -1]])}),
        {},
        "linear_h2 linear_hinf robust augmented robust_sdre bank",
    ),
    "discrete": (linear(uncertainty=BOUND, dt=0.5), {}, "hinf robust robust_sdre"),
    "quaternion": (
        jrobust.Plant(
            lambda t, x, u, p: 0 * x,
            lambda t, x, u, p: p["k"] * x[1:],
            4,
            params={"k": 1.0},
            ranges={"k": (0.5, 2)},
            quaternions=[range(4)],
        ),
        {"x0": [1, 0, 0, 0], "x0_hat": [1, 0, 0, 0]},
        "robust augmented bank",
    ),
}


def as_if_tuned(candidate, plant):
    """With every value moved, as tuning would."""
    recipe = candidate.make()
    filter = recipe.build(plant)
    knobs = Knobs(filter, 1.0, _tunable(filter), spare_knobs(filter))
    values = knobs.values(np.full(knobs.size, -0.3))
    runs = Comparison(*[Performance(1, 0, 1.0, 1.0)] * 2)
    history = {name: value[None] for name, value in values.items()}
    tuned = jrobust.Tuned(
        with_values(1.0, filter, values)[1], np.ones(()), values, runs, runs, np.ones(1), history
    )
    return designed(tuned, candidate.name, recipe, plant)


def behaviour(filter):
    """Its class, its own numbers, and its model at one point."""
    if isinstance(filter, jrobust.FilterBank):
        return [np.asarray(filter.transition).tolist(), *map(behaviour, filter.filters)]
    plant = filter.plant
    point = 0.3, np.linspace(0.4, 0.9, plant.n_states), np.zeros(0)
    numbers = {name: value for name, value in vars(filter).items() if name not in ("plant", "_snapshot")}
    model = [
        plant.sdc and plant.sdc(*point, plant.params),
        plant.f_at(*point),
        plant.G_at(*point),
        plant.N_at(*point),
        plant.ranges,
    ]
    return type(filter), [
        np.round(np.asarray(leaf, float), 12).tolist() for leaf in jax.tree.leaves((numbers, model))
    ]


@pytest.mark.parametrize("case", CASES)
def test_each_candidate_that_applies_is_rebuilt_from_its_file_and_from_its_code(case, tmp_path):
    plant, fields, expected = CASES[case]
    found = candidates_for(plant, **fields)
    assert set(found) == {"kalman", "unscented", *expected.split()}
    for candidate in found.values():
        tuned = as_if_tuned(candidate, plant)
        tuned.save(path := tmp_path / "best.npz")
        jrobust.load_tuned(path, plant).save(path)
        exec(code_of(tuned), names := {"plant": plant})
        from_other = jrobust.load_tuned(path, jrobust.ExtendedKalmanFilter(plant, 1, 1)).filter
        assert behaviour(from_other) == behaviour(names["filter"]) == behaviour(tuned.filter), candidate.name
        if N_SCALE in tuned.values:
            with pytest.raises(ValueError, match="done already"):
                jrobust.load_tuned(path, tuned.filter)
        else:
            assert behaviour(jrobust.load_tuned(path, tuned.filter).filter) == behaviour(tuned.filter)


def test_noise_from_the_bound_has_the_covariance_of_a_white_delta():
    plant = CASES["bound"][0]
    G = candidates_for(plant)["hinf"].make().build(plant).plant.G_at(0.0, np.array([3.0, 5.0]))
    np.testing.assert_allclose(G, [[0, 0], [1, 0.4 * 3]])


def test_a_design_of_version_1():
    tuned = jrobust.load_tuned(SAVED / "design-1.npz", spring())
    assert tuned.filter.plant.state_names == ("x1", "x2", "k") and tuned.name == "augmented_drift"
    np.testing.assert_allclose(tuned.filter.Q, np.exp(-0.3) * np.array([1, 1.5**2 / 12]))
    with pytest.raises(ValueError, match=r"`state_names` is \['x1', 'x2'\]"):
        jrobust.load_tuned(SAVED / "design-1.npz", spring(state_names=["a", "b"]))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda header: header.update(version=2), "Upgrade"),
        (lambda header: header["recipe"].update(family="eval"), "this version lacks"),
        (lambda header: header["recipe"]["changes"].update(other={}), "this version lacks"),
        (lambda header: header.update(recipe=[1]), "does not describe a filter"),
        (lambda header: header["recipe"].update(changes=3), "does not describe a filter"),
        (lambda header: header["recipe"].update(arguments=None), "is damaged"),
        (lambda header: header["recipe"]["changes"]["augment"].update(names=["mass"]), "does not suit"),
        (lambda header: header.update(plant=None), "does not describe a plant"),
        (lambda header: header.pop("recipe"), "lacks 'recipe'"),
        (lambda header: header.update(name=1), "not text"),
    ],
)
def test_a_damaged_design_is_refused(change, message, tmp_path):
    arrays = dict(np.load(SAVED / "design-1.npz"))
    header = json.loads(str(arrays["header"]))
    change(header)
    np.savez(tmp_path / "changed.npz", **arrays | {"header": json.dumps(header)})
    with pytest.raises(ValueError, match=message):
        jrobust.load_tuned(tmp_path / "changed.npz", spring())


class Runner:
    """An entrant whose risk never changes."""

    def __init__(self, name, risk, task):
        self.name, self.risk, self.task = name, risk, task
        self.failure = self.dropped = None
        self.n_steps = 0

    is_training = property(lambda self: not self.dropped and self.n_steps < self.task.effort.steps)
    enter = scout = stop_training = lambda self: None
    attempt = lambda self, work, share: work()

    def take_step(self):
        self.n_steps += 1


@pytest.mark.parametrize(
    ("trusts_scouting", "steps"),
    [(False, [20, 20, 20, 20, 10, 5, 5, 0]), (True, [20, 20, 20, 10, 5, 0, 0, 0])],
)
def test_the_race_halves_the_field_and_keeps_the_baseline(trusts_scouting, steps):
    bar = SimpleNamespace(begin=str, step=str)
    task = SimpleNamespace(
        bar=bar, clock=Clock(None), effort=Effort(steps=20, trusts_scouting=trusts_scouting)
    )
    risks = {"kalman": 9, "a": 1, "b": 1.1, "c": 1.2, "d": 1.3, "e": 1.4, "f": 1.5, "hopeless": 5}
    runners = [Runner(name, risk, task) for name, risk in risks.items()]
    race(runners, task)
    assert [each.n_steps for each in runners] == steps
    assert runners[-1].dropped == "Dropped after scouting, at 5 times the leader's risk."


def evidence(name, folds, failed=0):
    folds = np.asarray(folds, float)
    return Evidence(name, "a filter", SimpleNamespace(attack=None), folds, failed, folds.mean(), folds, [])


@pytest.mark.parametrize(
    ("simple", "winner"),
    [
        ([1.01, 2.02, 3.03, 4.04], "simple"),  # Surely behind, by nothing that matters.
        ([0.9, 2.1, 2.9, 4.2], "simple"),  # 5% behind, which may be luck.
        ([1.05, 2.11, 3.14, 4.2], "complex"),  # Surely 5% behind.
        ([0.9, 2.1, 2.9, 6.0], "complex"),  # Too far behind to risk.
    ],
)
def test_the_simpler_wins_only_a_tie(simple, winner):
    ranking = ranked([evidence("simple", simple), evidence("complex", [1, 2, 3, 4])], is_simulated=True)
    assert ranking.order[0].name == winner and len(ranking.order) == 2
    task = SimpleNamespace(is_simulated=True, data=SimpleNamespace(unseen=None))
    assert ("cannot be told apart from complex" in verdict(ranking, task)) == (winner == "simple")


def test_one_that_fails_on_a_draw_comes_last():
    field = [evidence("fragile", [1, 1], failed=1), evidence("sound", [9, 9])]
    assert [each.name for each in ranked(field, is_simulated=True).order] == ["sound", "fragile"]


def test_significance_is_that_of_scipys_paired_test():
    pairs = np.random.default_rng(0).lognormal([[0], [0.8]], 0.7, (200, 2, 8))
    expected = ttest_rel(np.log(pairs[:, 0]), np.log(pairs[:, 1]), axis=1).pvalue < 0.05
    assert 0 < expected.sum() < len(pairs)
    assert [is_significant(evidence("", a), evidence("", b)) for a, b in pairs] == expected.tolist()
