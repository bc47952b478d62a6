"""Estimates, by autodiff along a run, of the constants in the papers' conditions.

They are the largest values met at sampled points between the estimate and the truth, so they can be too low.
"""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._model.abstract_plant import AbstractPlant, Input, State, Time
from .._model.sdc import sdc_at
from .._study.one_draw import Simulation

_MOST_ROWS, _POINTS_BETWEEN = 512, 5


def _norm(tensors: np.ndarray) -> float:
    """The largest spectral norm, with the last axis as the input. For a higher tensor it is an upper bound."""
    flat = tensors.reshape(len(tensors), -1, tensors.shape[-1])
    return float(np.linalg.norm(flat, 2, axis=(1, 2)).max()) if np.isfinite(flat).all() else np.inf


def _nonzero(divisor: Array) -> Array:
    return jnp.where(divisor > 0, divisor, jnp.inf)


def _beyond_rounding(value: Array, base: Array, change: Any) -> Array:
    """`value − base − change` as a matrix, and zero where rounding could explain it."""
    remainder, size = value - base - change, jnp.max(abs(value) + abs(base) + abs(change))
    return jnp.atleast_2d(jnp.where(abs(remainder) > jnp.finfo(value.dtype).eps ** 0.5 * size, remainder, 0))


@eqx.filter_jit
def _derivatives(plant: AbstractPlant, points: Any, sdc: bool) -> dict[str, Array]:
    def at(point: tuple[Time, State, State, Input]) -> dict[str, Array]:
        t, x, x_hat, u = point
        slope: Callable[..., Callable[[State], Array]] = jax.jacfwd
        f, h = (lambda x: plant.f_at(t, x, u)), (lambda x: plant.h_at(t, x, u))
        found = {"k_phi": slope(slope(f))(x) / 2, "k_chi": slope(slope(h))(x) / 2, "c": slope(h)(x)}
        # Autodiff sees no curvature at a kink, such as a saturation's, but the remainder across it shows.
        e = x - x_hat
        for name, g in (("k_phi", f), ("k_chi", h)):
            found[f"{name} across"] = _beyond_rounding(g(x), g(x_hat), slope(g)(x_hat) @ e) / _nonzero(e @ e)
        if sdc:
            A, C = (lambda x: sdc_at(plant, t, x, u)[0]), (lambda x: sdc_at(plant, t, x, u)[1])
            # What the form leaves out is B(x) u in the paper, and its twin in the measurement.
            forced_f, forced_h = slope(lambda x: f(x) - A(x) @ x)(x), slope(lambda x: h(x) - C(x) @ x)(x)
            for name, M in (("k_A", A), ("k_C", C)):
                found[f"{name} across"] = _beyond_rounding(M(x), M(x_hat), 0.0) / _nonzero(e @ e) ** 0.5
            size = _nonzero(u @ u) ** 0.5
            found |= {
                "k_A": slope(A)(x),
                "k_C": slope(C)(x),
                "c": C(x),
                "k_B": forced_f / size,
                "k_D": forced_h / size,
            }
        return found

    return jax.lax.map(at, points)


def estimate_constants(plant: AbstractPlant, run: Simulation, sdc: bool) -> dict[str, float]:
    rows = np.unique(np.linspace(0, len(run.ts) - 1, _MOST_ROWS).astype(int))
    shares: Float[np.ndarray, "points 1 1"] = np.linspace(0, 1, _POINTS_BETWEEN)[:, None, None]
    ts, x, x_hat, us = (np.asarray(column)[rows] for column in (run.ts, run.x, run.estimate.x, run.u))
    xs = (x_hat + shares * (x - x_hat)).reshape(-1, x.shape[1]).astype(x.dtype)
    ts, x_hat, us = (np.concatenate([column] * _POINTS_BETWEEN) for column in (ts, x_hat, us))
    norms = {name: _norm(np.asarray(t)) for name, t in _derivatives(plant, (ts, xs, x_hat, us), sdc).items()}
    return {
        name: max(norm, norms.get(f"{name} across", 0)) for name, norm in norms.items() if " " not in name
    }
