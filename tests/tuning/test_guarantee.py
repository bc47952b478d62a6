import jax
import jax.numpy as jnp
import numpy as np
import pytest
from textbook import linear_plant

import jrobust
from jrobust import Ball, Held, Normal, Scenario

pytestmark = pytest.mark.usefixtures("quick_compilation")

KEY = jax.random.key(0)


def random_setup(seed, kind):
    random = np.random.default_rng(seed)
    A, draw = random.normal(size=(3, 3)), lambda *shape: random.normal(size=shape)
    A -= (np.linalg.eigvals(A).real.max() + 1) * np.eye(3)
    uncertainty = jrobust.NormBounded(0.2 * draw(2, 3), 0.3 * draw(3, 1), 0.3 * draw(2, 1))
    plant = linear_plant(A, draw(2, 3), G=draw(3, 2), L=draw(2, 3), uncertainty=uncertainty)
    noise = {
        "w": Held(Normal(0, 0.1), 0.5),
        "v": Held(Normal(0, 0.1), 0.5),
        "delta": Held(Ball(edge=True), 0.5),
    }
    scenario = Scenario(plant, t1=5, dt=0.01, x0=Normal(), x0_hat=Normal(), P0=0.5, **noise)
    return kind(plant, 0.4, 0.2, 4.0, 1.5), scenario


@pytest.mark.slow
@pytest.mark.parametrize("kind", [jrobust.ExtendedRobustFilter, jrobust.RobustSDREFilter])
def test_the_bound_holds_at_every_time_on_random_linear_plants(kind):
    for seed in range(8):
        report = jrobust.guarantee(*random_setup(seed, kind), key=jax.random.key(seed))
        assert report.holds and report.bound == 16 and report.kappa == 0
        run, N = report.simulation, random_setup(seed, kind)[0].plant.uncertainty.N
        power = np.sum(run.w**2, 1) / 0.4 + np.sum(run.v**2, 1) / 0.2
        pushed = np.trapezoid(np.sum((run.estimate.x @ N.T) ** 2, 1), run.ts) / 1.5**2
        supplied = np.sum((run.x[0] - run.estimate.x[0]) ** 2) / 0.5 + 0.01 * power[:-1].sum() + pushed
        assert report.index == pytest.approx(float(run.error_energy / supplied), rel=1e-3)
        # The proof gives more than the bound: what is stored in the Lyapunov function fits too.
        assert run.error_energy / 16 + report.lyapunov[-1] <= supplied and report.indices.max() <= 16


def test_each_broken_premise_gives_no_guarantee_and_its_reason():
    filter, scenario = random_setup(0, jrobust.ExtendedRobustFilter)
    escaping = jrobust.ExtendedRobustFilter(filter.plant, 0.4, 0.2, 0.01, 1.5)
    other = scenario.plant.replace(params={"A": 1.01 * scenario.plant.params["A"]})
    for reason, report in (
        ("riccati_escape", jrobust.guarantee(escaping, scenario, key=KEY)),
        ("does not allow for", jrobust.guarantee(filter, scenario.replace(plant=other), key=KEY)),
        ("P0 is singular", jrobust.guarantee(filter, scenario.replace(P0=0), key=KEY)),
    ):
        assert report.bound is None and "no guarantee" in str(report) and reason in str(report)


def test_the_sdre_papers_condition_fails_on_its_own_example():
    problem = jrobust.problems.second_order()
    report = jrobust.guarantee(
        problem.filters["robust"], problem.scenario, key=KEY, lipschitz={"k_A": 5**0.5}
    )
    value = {name: constant.value for name, constant in report.constants.items()}
    assert (report.constants["k_A"].source, report.constants["k_C"].source) == ("given", "estimated")
    assert value["p"] < 1 and report.kappa == pytest.approx(5**0.5 * value["sigma"] / value["p"])
    assert not report.holds and "2κ" in str(report)


@pytest.mark.parametrize("kind", [jrobust.ExtendedRobustFilter, jrobust.RobustSDREFilter])
def test_a_mild_nonlinearity_keeps_a_weaker_bound(kind):
    f, sdc = (
        (lambda t, x, u, p: -x + 1e-3 * x**2 + 2e-3 * x * u),
        lambda t, x, u, p: ([-1 + 1e-3 * x], [[1.0]]),
    )
    plant = jrobust.Plant(f, lambda t, x, u, p: x, 1, n_inputs=1, sdc=sdc)
    scenario = Scenario(plant, t1=4, dt=0.05, x0=[1], x0_hat=[0], P0=1, u=[3], w=lambda t: 0.1 * jnp.sin(t))
    report = jrobust.guarantee(kind(plant, 1, 1, 2, 1), scenario, key=KEY)
    p = float(np.min(report.simulation.estimate.P))
    if kind is jrobust.RobustSDREFilter:
        assert report.kappa == pytest.approx((1e-3 + 2e-3 * 3) / p)
        assert report.bound == pytest.approx(1 / (0.25 - 2 * report.kappa))
    else:
        assert (report.kappa, report.bound) == pytest.approx((1e-3 / p, 8))
    assert report.index < report.bound


@pytest.mark.parametrize("kind", [jrobust.ExtendedRobustFilter, jrobust.RobustSDREFilter])
def test_a_saturation_is_not_taken_for_linear(kind):
    plant = jrobust.Plant(lambda t, x, u, p: 3 * jnp.clip(x, -1, 1) - x, lambda t, x, u, p: x, 1)
    scenario = Scenario(plant, t1=1, dt=0.05, x0=[0.5], x0_hat=[2], P0=1)
    report = jrobust.guarantee(kind(plant, 1, 1, 2, 1), scenario, key=KEY)
    assert report.kappa > 0.1 and not report.holds
