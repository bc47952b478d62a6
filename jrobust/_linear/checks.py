"""Refuse, by name, a plant that the linear robust estimators cannot serve."""

import warnings
from typing import Any

import jax.numpy as jnp
import numpy as np

from .._model.abstract_plant import shape_of, zero
from .._model.arguments import as_positive
from .._model.discrete_time import check_continuous
from .._model.linear_plant import LinearPlant
from .._model.matrices import takes_state
from .._results import is_traced
from .auxiliary import N_matrix, ScaledPlant, uncertainty_varies


def as_scaled_plant(plant: Any, epsilon: Any, shared: bool | None) -> ScaledPlant:
    check_linear(plant)
    epsilon = None if epsilon is None else as_positive(epsilon, "epsilon")
    if epsilon is not None:
        check_linear_uncertainty(plant)
    scaled = ScaledPlant(plant, epsilon, _as_shared(plant, shared, warn=epsilon is not None))
    noise = plant.D if scaled.varies else scaled.noise_at(zero())[1]
    may_be_helped = scaled.varies and shape_of(plant.E2_at, zero())[1] > 0
    if not is_traced(noise) and not may_be_helped and not _has_independent_rows(np.asarray(noise)):
        raise ValueError(
            "D D' is singular, so a combination of the measurements is free of noise and needs an infinite "
            "gain. Give every measurement some noise of its own: a column of `D` with zeros in `B`."
        )
    return scaled


def check_linear(plant: Any) -> None:
    if not isinstance(plant, LinearPlant):
        raise TypeError(
            f"`plant` must be a `LinearPlant`, not a {type(plant).__name__}. For a nonlinear plant use "
            "`ExtendedRobustFilter`."
        )
    check_continuous(plant, "This linear design", "Use `ExtendedHInfFilter` or `ExtendedRobustFilter`.")


def check_linear_uncertainty(plant: LinearPlant) -> None:
    """Refuse uncertainty that the linear theory would have to ignore, in whole or in part."""
    if plant.uses_ranges:
        raise ValueError(
            "The linear designs and their analysis do not cover `ranges`. Give the plant an `uncertainty` "
            "that does, list the corners as vertices for `robust_h2_filter`, or use `ExtendedRobustFilter`."
        )
    if plant.uncertainty is None:
        return
    if takes_state(plant.uncertainty.E1) or takes_state(plant.uncertainty.E2):
        raise ValueError(
            "The linear designs need `E1` and `E2` to be matrices or functions of `t` alone. Otherwise use "
            "`ExtendedRobustFilter`."
        )
    if not callable(plant.uncertainty.N):
        return
    # Only the Jacobian of N at the origin is used, so probe it elsewhere.
    for size in (0.7, -31.0):
        t, x, u = (jnp.asarray(a + 0.37) for a in plant.origin())
        t, x = abs(size) * t, size * jnp.sqrt(x + jnp.arange(len(x)))
        value, N = plant.N_at(t, x, u), N_matrix(plant, t)
        linear = ~(jnp.abs(value - N @ x) > 1e-5 * jnp.abs(N) @ jnp.abs(x)).any() & jnp.isfinite(N).all()
        if not is_traced(linear) and not linear:
            raise ValueError(
                "`N(t, x, u, params)` must be a matrix times x, without u. Otherwise use "
                "`ExtendedRobustFilter`."
            )


def check_time_invariant(plant: LinearPlant, purpose: str) -> None:
    if uncertainty_varies(plant):
        raise ValueError(
            f"{purpose} needs a steady state, but the uncertainty varies with t. Bound it by constant "
            "matrices, or run over a whole record with `steady=False`."
        )


def _has_independent_rows(D: np.ndarray) -> bool:
    lengths = np.linalg.norm(D, axis=1, keepdims=True)
    rows = D / np.where(lengths > 0, lengths, 1)
    return bool(np.linalg.eigvalsh(rows @ rows.T).min(initial=1) > 10 * len(D) * np.finfo(D.dtype).eps)


def _as_shared(plant: LinearPlant, shared: bool | None, warn: bool) -> bool:
    p1, p2 = (shape_of(E, *plant.origin())[1] for E in (plant.E1_at, plant.E2_at))
    if shared and p1 and p2 and p1 != p2:
        raise ValueError(
            f"`shared=True` needs `E1` and `E2` equally wide, but they have {p1} and {p2} columns."
        )
    if shared is None and p1 == p2 > 0 and warn:
        warnings.warn(
            "As in Blanco et al., this design assumes one Δ feeds both `E1` and `E2`. Pass `shared=True` "
            "to confirm that, or `shared=False` to cover every ‖[Δ1; Δ2]‖ ≤ 1, as a `Scenario` draws them.",
            stacklevel=4,
        )
    return p1 == p2 > 0 and (shared is None or bool(shared))
