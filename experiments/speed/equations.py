"""The filters' equations as matrices, for SciPy and plain Diffrax. They take only the model from jrobust."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from .studies import Job


class Joint(NamedTuple):
    x: Any
    x_hat: Any
    P: Any
    energy: Any


def as_matrix(weight: Any, n: int) -> Any:
    return (
        jnp.asarray(weight) if jnp.ndim(weight) == 2 else jnp.diag(jnp.broadcast_to(jnp.asarray(weight), n))
    )


def _linearised(function: Any, plant: Any, t: Any, x: Any, u: Any) -> tuple[Any, Any]:
    at = lambda x: function(t, x, u, plant.params) if callable(function) else function @ x
    return at(x), jax.jacfwd(at)(x)


def filter_rates(filter: Any, t: Any, x_hat: Any, P: Any, u: Any, y: Any = None) -> tuple[Any, Any]:
    """Of the extended Kalman, H∞ or robust filter. `y` is None between samples."""
    plant = filter.plant
    G, L = plant.G_at(t), plant.L_at(t)
    dx_hat, A = _linearised(plant.f, plant, t, x_hat, u)
    AP = A @ P
    dP = AP + AP.T + G @ as_matrix(filter.Q, G.shape[1]) @ G.T
    if y is not None:
        h, C = _linearised(plant.h, plant, t, x_hat, u)
        PC = P @ C.T
        K = PC / filter.R  # Every job has a scalar R.
        dx_hat += K @ (y - h)
        dP -= K @ PC.T
    if hasattr(filter, "gamma"):
        PL = P if plant.L is None else P @ L.T
        dP += PL @ PL.T / filter.gamma**2
    if hasattr(filter, "epsilon"):
        N, J = _linearised(plant.uncertainty.N, plant, t, x_hat, u)
        E1, PJ = plant.uncertainty.E1, P @ J.T
        dx_hat += PJ @ N / filter.epsilon**2
        dP += filter.epsilon**2 * E1 @ E1.T + 2 * PJ @ PJ.T / filter.epsilon**2
    return dx_hat, dP


def filter_update(filter: Any, t: Any, x_hat: Any, P: Any, u: Any, y: Any) -> tuple[Any, Any]:
    h, C = _linearised(filter.plant.h, filter.plant, t, x_hat, u)
    R = as_matrix(filter.R, len(h))
    K = jnp.linalg.solve(C @ P @ C.T + R, C @ P).T
    kept = jnp.eye(len(P)) - K @ C
    return x_hat + K @ (y - h), kept @ P @ kept.T + K @ R @ K.T


def signals_at(scenario: Any, t: Any) -> dict[str, Any]:
    """Those of `u`, `w` and `v` that are constants or functions of time, and so are not drawn."""
    signals: dict[str, Any] = {"u": jnp.zeros(0)}
    for name in ("u", "w", "v"):
        field = getattr(scenario, name)
        if callable(field):
            signals[name] = field(t)
        elif hasattr(field, "shape"):
            signals[name] = jnp.asarray(field)
    return signals


def true_plant(job: Job, t: Any, x: Any, drawn: dict[str, Any], signals: dict[str, Any]) -> tuple[Any, Any]:
    """dx/dt and y, with the `drawn` parameters."""
    plant: Any = job.scenario.plant
    point = t, x, signals["u"], (plant.params or {}) | drawn
    dx, y = plant.f(*point), plant.h(*point)
    if job.scenario.w is not None:
        dx += plant.G_at(t) @ signals["w"]
    if job.scenario.v is not None:
        y += signals["v"]
    if job.scenario.delta is not None:
        N = plant.uncertainty.N
        dx += plant.uncertainty.E1 @ signals["delta"] @ (N(*point) if callable(N) else N @ x)
    return dx, y


def joint_start(job: Job, x0: Any) -> Joint:
    return Joint(x0, jnp.asarray(job.scenario.x0_hat), as_matrix(job.scenario.P0, len(x0)), jnp.zeros(()))


def joint_rates(job: Job, t: Any, state: Joint, drawn: dict[str, Any], signals: dict[str, Any]) -> Joint:
    plant: Any = job.scenario.plant
    dx, y = true_plant(job, t, state.x, drawn, signals)
    y = None if job.scenario.sample_period else y
    dx_hat, dP = filter_rates(job.filter, t, state.x_hat, state.P, signals["u"], y)
    error = state.x - state.x_hat
    error = error if plant.L is None else plant.L_at(t) @ error
    return Joint(dx, dx_hat, dP, jnp.sum(error**2))
