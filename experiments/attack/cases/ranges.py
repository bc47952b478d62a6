"""The pendulum and the motor, each with one parameter in a range.

The arguments are a contest, then the filters to run. By default all are run.
"""

import numpy as np

import jrobust

from ..lineup import ON_DRAWS, UNDER_ATTACK, Contest, lineup, run_contests


def pendulum(is_varying: bool) -> Contest:
    problem = jrobust.problems.pendulum()
    mass = float(problem.plant.params["m2"])
    limits = 0.7 * mass, 1.3 * mass
    plant = problem.plant.replace(uncertainty=None, ranges={"m2": limits})
    start = np.array([2.6, 3.5, 0, 0])
    scenario = jrobust.Scenario(
        plant,
        t1=4.0,
        dt=0.02,
        sample_period=0.02,
        x0=jrobust.Uniform(start - 0.01, start + 0.01),
        x0_hat=start,
        P0=1e-4,
        w=jrobust.WhiteNoise(0.01),
        v=jrobust.Held(jrobust.Normal(0, 1e-3)),
    )
    if not is_varying:
        return Contest(lineup(plant, Q=0.1, R=1e-6), scenario, ON_DRAWS)
    varying = scenario.replace(t1=1.5, params={"m2": jrobust.Held(jrobust.Uniform(*limits), 0.1)})
    return Contest(lineup(plant, Q=0.1, R=1e-6, drift=1e-3), varying, UNDER_ATTACK)


def motor(is_varying: bool) -> Contest:
    problem = jrobust.problems.motor()
    k4 = float(problem.plant.params["k4"])
    limits = k4 - 0.05, k4 + 0.05
    plant = problem.plant.replace(uncertainty=None, ranges={"k4": limits})
    start = np.asarray(problem.scenario.x0)
    scenario = jrobust.Scenario(
        plant,
        t1=30.0,
        dt=0.1,
        x0=jrobust.Uniform(start - 0.01, start + 0.01),
        x0_hat=start,
        P0=1e-4,
        u=problem.scenario.u,
        v=jrobust.WhiteNoise(1e-4),
    )
    if not is_varying:
        return Contest(lineup(plant, Q=1e-5, R=1e-4), scenario, ON_DRAWS)
    varying = scenario.replace(t1=10.0, dt=0.2, params={"k4": jrobust.Held(jrobust.Uniform(*limits), 1.0)})
    return Contest(lineup(plant, Q=1e-5, R=1e-4, drift=1e-3), varying, UNDER_ATTACK)


CONTESTS = {
    "pendulum": lambda: pendulum(is_varying=False),
    "motor": lambda: motor(is_varying=False),
    "pendulum_varying": lambda: pendulum(is_varying=True),
    "motor_varying": lambda: motor(is_varying=True),
}


def main(arguments: list[str]) -> None:
    run_contests(CONTESTS, arguments)
