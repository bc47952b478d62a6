"""heyoka on the motor and the pendulum, with the equations and their Jacobians written out by hand."""

import itertools
from collections.abc import Callable, Sequence
from typing import Any

import heyoka as hy  # pyright: ignore[reportMissingImports]
import numpy as np

from .trial import Task, Trial, loosest_tolerance, repeated

# The tolerance acts only through the order, ⌈1 − ln(tol) / 2⌉. These give each order from 4 to 18.
TOLERANCES = np.exp(-2 * (np.arange(4, 19) - 1.5))


def dot(left: Sequence[Any], right: Sequence[Any]) -> Any:
    """Leaving out the zeros and ones of `left`, so that heyoka does no needless work."""
    is_number = lambda a, number: isinstance(a, int) and a == number
    return hy.sum([b if is_number(a, 1) else a * b for a, b in zip(left, right) if not is_number(a, 0)])


def motor(x: Sequence[Any], p: dict[str, Any]) -> tuple[list[Any], list[list[Any]], list[list[Any]]]:
    """f, its Jacobian, and C. The frequency and the voltage are 1, and there is no load."""
    a, b, c, d, speed = x
    k1, k2, k3, k4, k5, k7, k8 = (p[f"k{i}"] for i in (1, 2, 3, 4, 5, 7, 8))
    slip = 1.0 - speed
    f = [
        k1 * a + b + k2 * c + 1.0,
        k1 * b - a + k2 * d,
        k3 * a + k4 * c + slip * d,
        k3 * b - slip * c + k4 * d,
        k5 * (a * d - b * c),
    ]
    A = [
        [k1, 1, k2, 0, 0],
        [-1.0, k1, 0, k2, 0],
        [k3, 0, k4, slip, -d],
        [0, k3, -slip, k4, c],
        [k5 * d, -k5 * c, -k5 * b, k5 * a, 0],
    ]
    return f, A, [[k7, 0, k8, 0, 0], [0, k7, 0, k8, 0]]


def pendulum(x: Sequence[Any], p: dict[str, Any]) -> tuple[list[Any], list[list[Any]], list[list[Any]]]:
    """f, its Jacobian, and C. With M α = τ, a column of the Jacobian is M⁻¹ (∂τ − ∂M α)."""
    theta1, theta2, omega1, omega2 = x
    m1, m2, a1, a2, L1, g, k1, k2 = (p[name] for name in ("m1", "m2", "a1", "a2", "L1", "g", "k1", "k2"))
    upper, lower = p["I1"] + m1 * a1**2 + m2 * L1**2, p["I2"] + m2 * a2**2
    weight1, weight2 = (m1 * a1 + m2 * L1) * g, m2 * a2 * g
    cos, sin = m2 * L1 * a2 * hy.cos(theta1 - theta2), m2 * L1 * a2 * hy.sin(theta1 - theta2)
    determinant = upper * lower - cos**2
    solve = lambda a, b: ((lower * a - cos * b) / determinant, (upper * b - cos * a) / determinant)

    friction = k2 * (omega1 - omega2)
    alpha1, alpha2 = solve(
        weight1 * hy.sin(theta1) - sin * omega2**2 - k1 * omega1 - friction,
        weight2 * hy.sin(theta2) + sin * omega1**2 + friction,
    )
    bend1, bend2 = sin * alpha2 - cos * omega2**2, sin * alpha1 + cos * omega1**2
    columns = [
        solve(bend1 + weight1 * hy.cos(theta1), bend2),
        solve(-bend1, weight2 * hy.cos(theta2) - bend2),
        solve(-k1 - k2, 2.0 * (sin * omega1) + k2),
        solve(k2 - 2.0 * (sin * omega2), -k2),
    ]
    A = [[0, 0, 1, 0], [0, 0, 0, 1], *map(list, zip(*columns))]
    return [omega1, omega2, alpha1, alpha2], A, [[1, 0, 0, 0]]


# Each model, the parameter that is drawn, and the states that the disturbance enters.
MODELS = {"motor": (motor, "k4", range(5)), "pendulum": (pendulum, "m2", (2, 3))}


def joint_system(task: Task) -> list[tuple[Any, Any]]:
    """The plant, the estimate, the upper triangle of P, and the error energy."""
    (model, drawn, disturbed), data = MODELS[task.case], task.data
    Q, R, gamma = (float(data[name]) for name in ("Q", "R", "gamma"))
    nominal = {
        name.removeprefix("nominal_"): float(data[name]) for name in data if name.startswith("nominal_")
    }
    states = range(len(data["x0_hat"]))
    x, x_hat = ([hy.expression(f"{name}{i}") for i in states] for name in ("x", "x_hat"))
    P = [[hy.expression(f"P{min(i, j)}{max(i, j)}") for j in states] for i in states]

    dx = model(x, nominal | {drawn: hy.par[0]})[0]
    f, A, C = model(x_hat, nominal)
    error = [a - b for a, b in zip(x, x_hat)]
    innovation = [dot(row, error) for row in C]
    AP = [[dot(row, column) for column in P] for row in A]
    PC = [[dot(row, column) for row in C] for column in P]

    def dP(i: int, j: int) -> Any:
        terms = [AP[i][j], AP[j][i], (-1 / R) * dot(PC[i], PC[j])]
        if i == j and i in disturbed:
            terms.append(hy.expression(Q))
        if np.isfinite(gamma):
            terms.append(gamma**-2 * dot(P[i], P[j]))
        return hy.sum(terms)

    return [
        *zip(x, dx),
        *((x_hat[i], f[i] + (1 / R) * dot(PC[i], innovation)) for i in states),
        *((P[i][j], dP(i, j)) for i, j in itertools.combinations_with_replacement(states, 2)),
        (hy.expression("energy"), hy.sum([each**2 for each in error])),
    ]


def _energies(task: Task, n_draws: int, **options: Any) -> Callable[[], np.ndarray]:
    data, lanes = task.data, hy.recommended_simd_size()
    n_draws -= n_draws % lanes
    shared = np.concatenate([data["x0_hat"], data["P0"][np.triu_indices(len(data["P0"]))], [0]])
    starts = np.hstack([data["x0"][:n_draws], np.tile(shared, (n_draws, 1))])
    starts = starts.reshape(-1, lanes, starts.shape[1]).transpose(0, 2, 1).copy()
    drawn = data[f"param_{MODELS[task.case][1]}"][:n_draws].reshape(-1, 1, lanes)
    integrator = hy.taylor_adaptive_batch(
        joint_system(task), starts[0], pars=drawn[0], fast_math=True, **options
    )
    state, pars, t1 = integrator.state, integrator.pars, float(data["t1"])

    def run() -> np.ndarray:
        energies = np.empty((len(starts), lanes))
        for batch, start in enumerate(starts):
            integrator.set_time(0.0)
            state[:] = start
            pars[:] = drawn[batch]
            integrator.propagate_until(t1)
            energies[batch] = state[-1]
        return energies.ravel()

    return run


def heyoka(task: Task) -> Trial:
    expected = task.data["expected"]
    # The compact mode takes the same steps and compiles sooner, so it serves for the search.
    search = lambda tol: _energies(task, len(expected), tol=tol, compact_mode=True, opt_level=0)()
    tol = loosest_tolerance(search, TOLERANCES, task)
    run = _energies(task, task.n_draws or len(task.data["x0"]), tol=tol)
    return repeated(
        run, int(task.data["steps"]), expected, f"{hy.recommended_simd_size()} lanes, `tol={tol:.0e}`"
    )
