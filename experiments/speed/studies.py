"""Monte Carlo jobs, and the contenders that run them. Each contender returns a function giving the energies."""

import itertools
import subprocess
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any, ClassVar, NamedTuple

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from scipy.integrate import solve_ivp

import jrobust

KEY = 0
Contender = Callable[[], np.ndarray]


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


def inputs(job: Job) -> dict[str, np.ndarray]:
    """jrobust's draws, so that every contender gets the same, and the energies at a far tighter tolerance."""
    one_step = job.scenario.replace(t1=job.scenario.dt)
    study = jrobust.monte_carlo(
        {"f": job.filter},
        one_step,
        n_draws=job.n_draws,
        key=jax.random.key(KEY),
        trajectories=True,
        layout="matrix",
    )
    runs = study["f"].simulations
    params = {f"param_{name}": runs.params[name] for name in job.scenario.params or {}}
    exact = ours(job._replace(n_draws=32), {}, rtol=1e-11, layout="matrix")()
    return jax.device_get({"x0": runs.x[:, 0], "delta": runs.delta[:, 0], "expected": exact, **params})


def ours(job: Job, _: Any, **options: Any) -> Contender:
    def run() -> np.ndarray:
        study = jrobust.monte_carlo(
            {"f": job.filter}, job.scenario, n_draws=job.n_draws, key=jax.random.key(KEY), **options
        )
        study.summary()
        return np.asarray(study["f"].error_energy)

    return run


def ours_with_noise(job: Job, _: Any) -> Contender:
    noise = jrobust.WhiteNoise(1e-4)
    return ours(job._replace(scenario=job.scenario.replace(w=noise, v=noise)), None)


class RK4(diffrax.AbstractERK):
    tableau: ClassVar = diffrax.ButcherTableau(
        c=np.array([1, 1, 2]) / 2,
        a_lower=(np.array([1]) / 2, np.array([0, 1]) / 2, np.array([0, 0, 2]) / 2),
        b_sol=np.array([1, 2, 2, 1]) / 6,
        b_error=np.zeros(4),
    )
    interpolation_cls: ClassVar = diffrax.ThirdOrderHermitePolynomialInterpolation.from_k

    def order(self, terms: Any) -> int:
        return 4


def plain(job: Job, data: dict[str, np.ndarray]) -> Contender:
    """What a user would write: the equations as matrices, under `vmap(diffeqsolve)` with RK4 at `dt`."""
    (filter, scenario, _), plant = job, job.filter.plant
    n, gamma, s = plant.n_states, getattr(filter, "gamma", None), getattr(filter, "epsilon", None)
    G, u = plant.G_at(0.0), jnp.zeros(0) if scenario.u is None else scenario.u

    def field(t: Any, state: Any, draw: Any) -> Any:
        (x, x_hat, P, _), (params, delta) = state, draw
        f, h = (lambda x: plant.f(t, x, u, plant.params)), (lambda x: plant.h(t, x, u, plant.params))
        dx, y = plant.f(t, x, u, (plant.params or {}) | params), h(x)
        if scenario.w is not None:
            dx, y = dx + G @ scenario.w(t), y + scenario.v(t)
        AP, PC = jax.jacfwd(f)(x_hat) @ P, P @ jax.jacfwd(h)(x_hat).T
        dx_hat, dP = (
            f(x_hat) + PC @ (y - h(x_hat)) / filter.R,
            AP + AP.T + filter.Q * G @ G.T - PC @ PC.T / filter.R,
        )
        if gamma is not None:
            dP += P @ P / gamma**2
        if s is not None:
            N, E1 = plant.uncertainty.N, plant.uncertainty.E1
            PN = P @ N.T
            dx, dx_hat = dx + E1 @ delta @ N @ x, dx_hat + PN @ N @ x_hat / s**2
            dP += s**2 * E1 @ E1.T + 2 * PN @ PN.T / s**2
        return dx, dx_hat, dP, jnp.sum((x - x_hat) ** 2)

    @eqx.filter_jit
    @eqx.filter_vmap
    def energies(x0: Any, draw: Any) -> Any:
        start = x0, scenario.x0_hat, scenario.P0 * jnp.eye(n), jnp.zeros(())
        solution = diffrax.diffeqsolve(
            diffrax.ODETerm(field), RK4(), 0, scenario.t1, scenario.dt, start, draw, max_steps=job.steps + 2
        )
        return solution.ys[3][0]

    params = {name.removeprefix("param_"): value for name, value in data.items() if name.startswith("param_")}
    return lambda: np.asarray(energies(data["x0"], (params, data["delta"])))


def scipy_loop(job: Job, data: dict[str, np.ndarray]) -> Contender:
    """The motor in NumPy, one draw at a time, by `solve_ivp` with steps of at most `dt`. It runs 16 draws."""
    scenario, k = job.scenario, {name: float(value) for name, value in job.filter.plant.params.items()}
    k1, k2, k3, k5 = k["k1"], k["k2"], k["k3"], k["k5"]
    C, identity = np.array([[k["k7"], 0, k["k8"], 0, 0], [0, k["k7"], 0, k["k8"], 0]]), np.eye(5)

    def f(x: np.ndarray, k4: float) -> list[float]:
        a, b, c, d, speed = x
        slip = 1 - speed
        return [
            k1 * a + b + k2 * c + 1,
            k1 * b - a + k2 * d,
            k3 * a + k4 * c + slip * d,
            k3 * b - slip * c + k4 * d,
            k5 * (a * d - b * c),
        ]

    def field(t: float, state: np.ndarray, k4: float) -> np.ndarray:
        x, x_hat, P = state[:5], state[5:10], state[10:35].reshape(5, 5)
        a, b, c, d, speed = x_hat
        A = [
            [k1, 1, k2, 0, 0],
            [-1, k1, 0, k2, 0],
            [k3, 0, k["k4"], 1 - speed, -d],
            [0, k3, speed - 1, k["k4"], c],
        ]
        AP, PC, e = np.array([*A, [k5 * d, -k5 * c, -k5 * b, k5 * a, 0]]) @ P, P @ C.T, x - x_hat
        dP = AP + AP.T + 0.04 * identity - PC @ PC.T / 0.06 + 1e-4 * P @ P
        return np.concatenate([f(x, k4), f(x_hat, k["k4"]) + PC @ (C @ e) / 0.06, dP.ravel(), [e @ e]])

    start = np.concatenate([scenario.x0, scenario.x0_hat, 0.05 * identity.ravel(), [0]])
    solve = lambda k4: solve_ivp(field, (0, scenario.t1), start, args=(k4,), max_step=scenario.dt).y[-1, -1]
    return lambda: np.array([solve(k4) for k4 in data["param_k4"][:16]])


def simd_c(job: Job, data: dict[str, np.ndarray]) -> Contender:
    """The motor written out in C, on one core, with no error control and no failure checks."""
    import ctypes

    with tempfile.TemporaryDirectory() as folder:
        source, library = Path(__file__).with_name("motor.c"), f"{folder}/motor.so"
        subprocess.run(["cc", "-O3", "-march=native", "-shared", "-fPIC", source, "-o", library], check=True)
        study = ctypes.CDLL(library).study
    k4, energies = np.ascontiguousarray(data["param_k4"]), np.empty(job.n_draws)

    def run() -> np.ndarray:
        study(job.n_draws, job.steps, *(ctypes.c_void_p(array.ctypes.data) for array in (k4, energies)))
        return energies

    return run


CONTENDERS = {
    "jrobust": ours,
    "jrobust, white noise on": ours_with_noise,
    "jrobust, rtol 1e-5": lambda job, data: ours(job, data, rtol=1e-5),
    "jrobust, matrix layout": lambda job, data: ours(job, data, layout="matrix"),
    "vmap(diffeqsolve)": plain,
    "SciPy loop": scipy_loop,
    "SIMD C, one core": simd_c,
}
