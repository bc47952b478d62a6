"""The motor study written out for that one plant, in NumPy and in C."""

import ctypes
import subprocess
import tempfile
from pathlib import Path

import numpy as np
from scipy.integrate import solve_ivp

from .studies import job_of
from .trial import Task, Trial, repeated


def scipy_loop(task: Task) -> Trial:
    """The motor in NumPy, one draw at a time, by `solve_ivp` with steps of at most `dt`."""
    job = job_of(task)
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
    run = lambda: np.array([solve(k4) for k4 in task.data["param_k4"][: job.n_draws]])
    return repeated(run, job.steps, task.data["expected"])


def simd_c(task: Task) -> Trial:
    """With no error control and no failure checks."""
    job = job_of(task)
    with tempfile.TemporaryDirectory() as folder:
        source, path = Path(__file__).with_name("motor.c"), f"{folder}/motor.so"
        subprocess.run(["cc", "-O3", "-march=native", "-shared", "-fPIC", source, "-o", path], check=True)
        library = ctypes.CDLL(path)
    lanes = library.width()
    n_draws = job.n_draws - job.n_draws % lanes
    k4 = np.ascontiguousarray(task.data["param_k4"][:n_draws])
    energies = np.empty_like(k4)

    def run() -> np.ndarray:
        library.study(len(k4), job.steps, *(ctypes.c_void_p(array.ctypes.data) for array in (k4, energies)))
        return energies

    return repeated(run, job.steps, task.data["expected"], f"{lanes} lanes")
