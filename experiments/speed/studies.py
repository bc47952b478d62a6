"""The Monte Carlo jobs, and jrobust as a contender on them. The release runs this file too."""

import itertools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import jrobust

from .trial import Task, Trial, repeated

KEY = 0


class Job(NamedTuple):
    filter: Any
    scenario: jrobust.Scenario
    n_draws: int

    @property
    def steps(self) -> int:
        return round(self.scenario.t1 / self.scenario.dt)


def motor() -> Job:
    problem = jrobust.problems.motor()
    changes = {"x0_hat": [0.5, 0.1, 0.3, -0.2, 0.5], "params": {"k4": jrobust.Uniform(-0.284, -0.184)}}
    scenario = problem.scenario.replace(t1=10, dt=0.01, P0=0.05, delta=None, **changes)
    return Job(jrobust.ExtendedHInfFilter(problem.plant, 0.04, 0.06, 100), scenario, 2048)


def fm() -> Job:
    problem = jrobust.problems.fm()
    smooth = {"w": lambda t: 0.04 * jnp.sin(0.3 * t[None]), "v": lambda t: 0.03 * jnp.sin(7 * t[None])}
    return Job(problem.filters["robust"], problem.scenario.replace(t1=20, dt=0.02, **smooth), 2048)


def pendulum() -> Job:
    problem = jrobust.problems.pendulum()
    changes = {"w": None, "v": None, "sample_period": None, "x0_hat": [2.6, 3.5, 0, 0]}
    scenario = problem.scenario.replace(t1=2, dt=0.002, P0=[1e-3, 0.01, 1, 1], **changes)
    return Job(jrobust.ExtendedKalmanFilter(problem.plant, 1, 1e-4), scenario, 1024)


def lorenz(n: int, n_draws: int) -> Job:
    f = lambda t, x, u, p: (jnp.roll(x, -1) - jnp.roll(x, 2)) * jnp.roll(x, 1) - x + p["forcing"]
    plant, x0 = (
        jrobust.Plant(f, lambda t, x, u, p: x[::2], n, params={"forcing": 8.0}),
        2 + 3 * np.sin(np.arange(n) ** 2),
    )
    scenario = jrobust.Scenario(
        plant,
        t1=2.5,
        dt=0.005,
        x0=jrobust.Normal(x0, 0.3),
        x0_hat=x0,
        P0=0.1,
        params={"forcing": jrobust.Uniform(7.5, 8.5)},
    )
    return Job(jrobust.ExtendedHInfFilter(plant, 1, 0.05, 30), scenario, n_draws)


def built_in(problem: jrobust.problems.Problem, n_draws: int) -> Job:
    return Job(problem.filters["robust"], problem.scenario, n_draws)


def battery() -> Job:
    """A cell with one RC pair, discharged at 1C. Its open-circuit voltage is a table of 41 rows."""
    charges = np.linspace(0, 1, 41)
    voltages = 3.4 + 0.5 * charges + 0.3 * charges**3 - 0.4 * np.exp(-15 * charges)

    def f(t: Any, x: Any, u: Any, p: Any) -> Any:
        return jnp.array([-u[0] / p["capacity"], (p["R1"] * u[0] - x[1]) / p["tau"]])

    def h(t: Any, x: Any, u: Any, p: Any) -> Any:
        return jnp.interp(x[:1], p["charges"], p["voltages"]) - x[1] - p["R0"] * u[0]

    params = {"capacity": 7200.0, "R0": 0.05, "R1": 0.02, "tau": 30.0}
    plant = jrobust.Plant(f, h, 2, n_inputs=1, params=params | {"charges": charges, "voltages": voltages})
    scenario = jrobust.Scenario(
        plant,
        t1=1000,
        dt=1,
        x0=jrobust.Uniform([0.7, 0], [0.9, 0.01]),
        x0_hat=[0.79, 0],
        P0=[1e-2, 1e-4],
        u=[2.0],
        params={"R0": jrobust.Uniform(0.045, 0.055)},
    )
    return Job(jrobust.ExtendedKalmanFilter(plant, [1e-7, 1e-6], 0.1), scenario, 1024)


def mlp() -> Job:
    """Two coupled oscillators, with further forces from a tanh network of 4, 16, 16 and 2 units."""
    random, weights = np.random.default_rng(0), {}
    for layer, (fan_in, fan_out) in enumerate(itertools.pairwise((4, 16, 16, 2)), 1):
        weights[f"W{layer}"] = random.normal(0, fan_in**-0.5, (fan_out, fan_in))
        weights[f"b{layer}"] = random.normal(0, 0.1, fan_out)

    def f(t: Any, x: Any, u: Any, p: Any) -> Any:
        position, velocity = x[:2], x[2:]
        hidden = jnp.tanh(p["W2"] @ jnp.tanh(p["W1"] @ x + p["b1"]) + p["b2"])
        springs = p["stiffness"] * (position[::-1] - 2 * position)
        return jnp.concatenate([velocity, springs - 0.3 * velocity + p["W3"] @ hidden + p["b3"]])

    plant = jrobust.Plant(f, lambda t, x, u, p: x[:2], 4, params={"stiffness": 2.0} | weights)
    scenario = jrobust.Scenario(
        plant,
        t1=10,
        dt=0.02,
        x0=jrobust.Normal([1, -0.5, 0, 0], 0.3),
        x0_hat=[1, -0.5, 0, 0],
        P0=0.1,
        params={"stiffness": jrobust.Uniform(1.8, 2.2)},
    )
    return Job(jrobust.ExtendedKalmanFilter(plant, 0.1, 0.05), scenario, 512)


JOBS: dict[str, Callable[[], Job]] = {
    "motor": motor,
    "fm": fm,
    "fm-built-in": lambda: built_in(jrobust.problems.fm(), 1024),
    "pendulum": pendulum,
    "robot": lambda: built_in(jrobust.problems.robot(), 2048),
    "lorenz10": lambda: lorenz(10, 256),
    "lorenz40": lambda: lorenz(40, 32),
    "battery": battery,
    "mlp": mlp,
}


def job_of(task: Task) -> Job:
    job = JOBS[task.case]()
    return job._replace(n_draws=task.n_draws or job.n_draws)


def study(job: Job, **options: Any) -> jrobust.Study:
    key = jax.random.key(KEY)
    return jrobust.monte_carlo({"f": job.filter}, job.scenario, n_draws=job.n_draws, key=key, **options)


def energies(job: Job, **options: Any) -> np.ndarray:
    found = study(job, **options)
    found.summary()
    return np.asarray(found["f"].error_energy)


def ours(task: Task, held: bool = False, **options: Any) -> Trial:
    job = job_of(task)
    if held:
        options["max_step"] = job.scenario.dt
    return repeated(lambda: energies(job, **options), job.steps, task.data["expected"])
