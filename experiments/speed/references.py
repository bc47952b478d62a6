"""The answers that every contender is checked against, by SciPy's DOP853. jrobust supplies only the draws."""

import itertools
from collections.abc import Callable
from operator import itemgetter
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from scipy.integrate import solve_ivp

from . import records
from .equations import (
    as_matrix,
    filter_rates,
    filter_update,
    joint_rates,
    joint_start,
    signals_at,
    true_plant,
)
from .studies import JOBS, KEY, Job, study

CHECKED_DRAWS = 8
CHECKED_RECORDS = 2
RTOL = 1e-13
ATOL = 1e-16


class Replay(NamedTuple):
    """What was drawn for one run. `held` has each drawn signal's value from each time on."""

    ts: np.ndarray
    x0: np.ndarray
    params: dict[str, Any]
    held: dict[str, np.ndarray]

    @classmethod
    def of(cls, simulation: Any, job: Job) -> "Replay":
        run = jax.device_get(simulation)
        given = signals_at(job.scenario, jnp.zeros(()))
        held = {name: getattr(run, name) for name in ("w", "v", "delta") if name not in given}
        return cls(run.ts, run.x[0], {name: run.params[name] for name in job.scenario.params or {}}, held)


def _integrate(rates: Callable[..., Any], t0: float, t1: float, start: Any, *args: Any) -> np.ndarray:
    field = lambda t, state: np.asarray(rates(float(t), state, *args))
    solution = solve_ivp(field, (t0, t1), np.asarray(start), "DOP853", rtol=RTOL, atol=ATOL)
    if not solution.success:
        raise RuntimeError(f"SciPy stopped at t = {solution.t[-1]}: {solution.message}")
    return solution.y[:, -1]


def energy_of_replay(job: Job) -> Callable[[Replay], float]:
    """A function that integrates a run anew. A sampled job has a sample at each of the times."""
    scenario = job.scenario
    unravel = ravel_pytree(joint_start(job, jnp.zeros(scenario.plant.n_states)))[1]

    @jax.jit
    def rates(t: Any, flat: Any, drawn: Any, held: Any) -> Any:
        return ravel_pytree(joint_rates(job, t, unravel(flat), drawn, held | signals_at(scenario, t)))[0]

    @jax.jit
    def update(t: Any, flat: Any, drawn: Any, held: Any) -> Any:
        state, signals = unravel(flat), held | signals_at(scenario, t)
        y = true_plant(job, t, state.x, drawn, signals)[1]
        x_hat, P = filter_update(job.filter, t, state.x_hat, state.P, signals["u"], y)
        return ravel_pytree(state._replace(x_hat=x_hat, P=P))[0]

    def energy(replay: Replay) -> float:
        count = len(replay.ts)
        stops = set(range(count)) if scenario.sample_period else {0, count - 1}
        for signal in replay.held.values():
            stops.update(1 + np.flatnonzero(np.diff(signal.reshape(count, -1), axis=0).any(axis=1)))
        flat = ravel_pytree(joint_start(job, replay.x0))[0]
        for first, last in itertools.pairwise(sorted(stops)):
            held = {name: signal[first] for name, signal in replay.held.items()}
            if scenario.sample_period:
                flat = update(replay.ts[first], flat, replay.params, held)
            flat = _integrate(rates, replay.ts[first], replay.ts[last], flat, replay.params, held)
        return float(unravel(jnp.asarray(flat)).energy)

    return energy


def filtered_means(filter: Any, ts: np.ndarray, ys: np.ndarray, x0: Any, P0: Any) -> np.ndarray:
    """The estimate after each sample of a record without inputs."""
    u = jnp.zeros(0)
    flat, unravel = ravel_pytree((jnp.asarray(x0), as_matrix(P0, len(x0))))

    @jax.jit
    def rates(t: Any, flat: Any) -> Any:
        x_hat, P = unravel(flat)
        return ravel_pytree(filter_rates(filter, t, x_hat, P, u))[0]

    @jax.jit
    def update(t: Any, flat: Any, y: Any) -> Any:
        x_hat, P = unravel(flat)
        return ravel_pytree(filter_update(filter, t, x_hat, P, u, y))[0]

    rows = [update(ts[0], flat, ys[0])]
    for (t0, t1), y in zip(itertools.pairwise(ts), ys[1:]):
        rows.append(update(t1, _integrate(rates, t0, t1, rows[-1]), y))
    return np.array(rows)[:, : len(x0)]


def _starts(job: Job) -> dict[str, Any]:
    """What each draw has at t = 0."""

    def start(index: Any) -> dict[str, Any]:
        draw = job.scenario.draw(jax.random.fold_in(jax.random.key(KEY), index))
        delta, zero = draw.paths["delta"], jnp.zeros(())
        params = {f"param_{name}": draw.plant.params[name] for name in job.scenario.params or {}}
        return {"x0": draw.x0, "delta": delta.at(zero, delta.hold(zero)), **params}

    return jax.device_get(jax.jit(jax.vmap(start))(jnp.arange(job.n_draws, dtype=jnp.int32)))


def constant_replay(job: Job, starts: dict[str, Any], draw: int) -> Replay:
    """Of a job that draws only constants, and so needs no run of jrobust."""
    params = {name: starts[f"param_{name}"][draw] for name in job.scenario.params or {}}
    held = {"delta": np.stack([starts["delta"][draw]] * 2)}
    return Replay(np.array([0, job.scenario.t1], float), starts["x0"][draw], params, held)


def _replays(job: Job, starts: dict[str, Any]) -> list[Replay]:
    scenario, draws = job.scenario, range(CHECKED_DRAWS)
    given = signals_at(scenario, jnp.zeros(()))
    has_noise = any(getattr(scenario, name) is not None and name not in given for name in ("w", "v"))
    if not has_noise and scenario.sample_period is None:
        return [constant_replay(job, starts, draw) for draw in draws]
    found = study(job._replace(n_draws=CHECKED_DRAWS), trajectories=True, layout="matrix")
    runs = jax.device_get(found["f"].simulations)
    return [Replay.of(jax.tree.map(itemgetter(draw), runs), job) for draw in draws]


def for_study(case: str) -> dict[str, Any]:
    """SciPy's energies for the first draws, and the start of every draw for the contenders outside jrobust."""
    job = JOBS[case]()
    scenario, starts = job.scenario, _starts(job)
    return {
        "expected": list(map(energy_of_replay(job), _replays(job, starts))),
        **starts,
        **{f"nominal_{name}": value for name, value in (scenario.plant.params or {}).items()},
        "x0_hat": scenario.x0_hat,
        "P0": as_matrix(scenario.P0, scenario.plant.n_states),
        "Q": job.filter.Q,
        "R": job.filter.R,
        "gamma": getattr(job.filter, "gamma", np.inf),
        "t1": scenario.t1,
        "steps": job.steps,
    }


def for_records(case: str) -> dict[str, Any]:
    job, filter = records.JOBS[case], records.kalman_filter()
    ts, ys = records.DT * np.arange(job.steps), records.measurements(job)
    expected = [filtered_means(filter, ts, record, records.X0, records.P0) for record in ys[:CHECKED_RECORDS]]
    return {"ys": ys, "expected": expected}
