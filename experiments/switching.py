"""Time models that switch against their smooth cousins, in `estimate` and in `monte_carlo`.

Run `python -m experiments.switching [case ...]` on an idle machine. Times are of the CPU, on one core.
"""

import sys
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import jrobust
from experiments.common import machine, markdown, use_cores

N_DRAWS, REPEATS, KEY = 64, 5, 0


class Case(NamedTuple):
    """`plant(law)` has the nonlinearity `law`, which is the `exact` one or its `rounded` or `linear` cousin."""

    plant: Callable[[Any], jrobust.Plant]
    exact: Any
    rounded: Any
    linear: Any
    Q: Any
    R: float
    scenario: dict[str, Any]


def position(t: Any, x: Any, u: Any, p: Any) -> Any:
    return x[:1]


def block(friction: Any) -> jrobust.Plant:
    return jrobust.Plant(lambda t, x, u, p: jnp.array([x[1], u[0] - friction(x[1])]), position, 2, n_inputs=1)


def oscillator(spring: Any) -> jrobust.Plant:
    f = lambda t, x, u, p: jnp.array([x[1], u[0] - 4 * spring(x[0]) - 0.5 * x[1]])
    return jrobust.Plant(f, position, 2, n_inputs=1)


def tank(outflow: Any) -> jrobust.Plant:
    bounds = {0: (0, None)} if outflow is jnp.sqrt else None
    return jrobust.Plant(lambda t, x, u, p: -0.1 * outflow(x), position, 1, bounds=bounds)


def sampled(t1: float, dt: float, x0: Any, P0: float, noise: float, **others: Any) -> dict[str, Any]:
    v = jrobust.Held(jrobust.Normal(0, noise))
    return {"t1": t1, "dt": dt, "sample_period": dt, "x0": x0, "x0_hat": x0, "P0": P0, "v": v} | others


def push(t: Any) -> Any:
    return 2 * jnp.sin(2 * t[None])


FRICTION = block, jnp.sign, lambda v: jnp.tanh(v / 0.01), lambda v: v
STARTS = jrobust.Uniform([-2, -1], [2, 1])
SWINGING = sampled(20, 0.02, [1, 0], 1, 0.01, u=push) | {"x0": STARTS}
CASES = {
    "stick-slip": Case(*FRICTION, [0, 1e-2], 1e-4, SWINGING),
    "stuck": Case(*FRICTION, [0, 1e-4], 1e-8, sampled(10, 0.01, [0, 0.1], 1e-6, 1e-4, u=[0])),
    "saturation": Case(
        oscillator, lambda x: jnp.clip(x, -1, 1), jnp.tanh, lambda x: x, [0, 1e-2], 1e-4, SWINGING
    ),
    "dead-zone": Case(
        oscillator,
        lambda x: jnp.where(jnp.abs(x) > 0.5, x - 0.5 * jnp.sign(x), 0),
        lambda x: x - 0.5 * jnp.tanh(2 * x),
        lambda x: x,
        [0, 1e-2],
        1e-4,
        SWINGING,
    ),
    "tank": Case(
        tank,
        jnp.sqrt,
        lambda x: x / (x**2 + 1e-6) ** 0.25,
        lambda x: x,
        1e-4,
        4e-4,
        sampled(40, 1, [1], 0.01, 0.02),
    ),
}


def cpu_seconds(job: Callable[[], Any]) -> tuple[float, float]:
    """Of the first call, which compiles, and of the best later one."""
    seconds = []
    for _ in range(1 + REPEATS):
        began = time.process_time()
        np.asarray(job())
        seconds.append(time.process_time() - began)
    return seconds[0], min(seconds[1:])


def seconds_with(case: Case, law: Any, record: jrobust.Samples) -> list[tuple[float, float]]:
    """Of `estimate` and of `monte_carlo`."""
    filter, scenario = set_up(case, law)
    start = {"x0": case.scenario["x0_hat"], "P0": case.scenario["P0"]}
    study = lambda: jrobust.monte_carlo({"f": filter}, scenario, n_draws=N_DRAWS, key=jax.random.key(KEY))
    return [
        cpu_seconds(lambda: jrobust.estimate(filter, record, **start).x),
        cpu_seconds(lambda: study()["f"].error_energy),
    ]


def set_up(case: Case, law: Any) -> tuple[jrobust.ExtendedKalmanFilter, jrobust.Scenario]:
    plant = case.plant(law)
    return jrobust.ExtendedKalmanFilter(plant, case.Q, case.R), jrobust.Scenario(plant, **case.scenario)


def measure(case: Case) -> np.ndarray:
    """By law, by entry point, and by first or later call. All three filters read the exact plant's record."""
    run = jrobust.simulate(*set_up(case, case.exact), key=jax.random.key(KEY))
    record = jrobust.Samples(run.ts, run.y, run.u if run.u.size else None)
    return np.array([seconds_with(case, law, record) for law in (case.exact, case.rounded, case.linear)])


def main() -> None:
    use_cores(1)
    jax.config.update("jax_enable_x64", True)
    rows = []
    for name in sys.argv[1:] or CASES:
        exact, rounded, linear = measure(CASES[name])
        for i, entry in enumerate(("estimate", "monte_carlo")):
            ratios = (f"{exact[i, 1] / cousin[i, 1]:.1f}" for cousin in (rounded, linear))
            firsts = f"{exact[i, 0]:.1f} against {rounded[i, 0]:.1f}"
            rows.append([name, entry, f"{1e3 * exact[i, 1]:.1f}", *ratios, firsts])
    print(machine())
    print(markdown(["Case", "Call", "ms", "Times the rounded", "Times the linear", "First call, s"], rows))


if __name__ == "__main__":
    main()
