"""What the papers' proofs take for granted, checked on the rows of a run."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._engine.filter import scale_name
from .._model.abstract_plant import AbstractPlant, Input, State, Time
from .._model.matrices import takes_state
from .._model.sensitivity import deviations, sensitivity
from .._study.scenario import Scenario
from .theorems import Condition


def derives_uncertainty(filter: Any) -> bool:
    return scale_name(filter) is not None and filter.plant.uses_ranges


def compare_with_model(
    filter: Any, true: AbstractPlant, t: Time, x: State, x_hat: State, u: Input, w: Array, delta: Array
) -> dict[str, Array]:
    """`[dx/dt, y, z]` of the true plant, and of the filter's model with its `G`, `E1` and `E2` at x and at x̂."""
    model = filter.plant
    # The filter allows for Δ only if it has terms for it, and never for a w that enters y.
    allows = scale_name(filter) is not None and delta.shape == model.delta_shape
    pushed = (delta if allows else jnp.zeros(model.delta_shape)) @ model.N_at(t, x, u)
    deviation = deviations(model, true.params) if derives_uncertainty(filter) else jnp.zeros(0)

    def from_ranges(function: Any, state: State) -> Any:
        E = sensitivity(model, function, t, state, u) if derives_uncertainty(filter) else None
        return 0 if E is None else E @ deviation

    def assumed(state: State) -> Float[Array, " rows"]:
        G, E1, E2 = (at(t, state, u) for at in (model.G_at, model.E1_at, model.E2_at))
        dx = model.f_at(t, x, u) + E1 @ pushed[: E1.shape[1]] + G @ w + from_ranges(model.f, state)
        y = model.h_at(t, x, u) + E2 @ pushed[E1.shape[1] :] + from_ranges(model.h, state)
        return jnp.concatenate([dx, y, model.L_at(t) @ x])

    dx, y = true.equations(t, x, u, w, jnp.zeros(true.n_outputs), delta)
    return {
        "true": jnp.concatenate([dx, y, true.L_at(t) @ x]),
        "assumed": assumed(x),
        "assumed at the estimate": assumed(x_hat),
        "delta": delta,
        "deviation": deviation,
    }


def premises(
    filter: Any, scenario: Scenario, rows: dict[str, np.ndarray], h_is_linear: bool
) -> list[Condition]:
    delta = float(np.linalg.norm(rows["delta"], 2, axis=(1, 2)).max()) if rows["delta"].size else 0.0
    has_bias = getattr(filter, "bias", True) or filter.plant.uncertainty is None
    uncovered = "the true plant has errors that the filter's model does not allow for"
    if derives_uncertainty(filter):
        uncovered += ", such as terms that are not affine in the parameters"
    return [
        Condition("gamma is finite", bool(np.isfinite(filter.gamma)), "gamma is infinite"),
        Condition(
            "The measurement is continuous", scenario.sample_period is None, "the measurement is sampled"
        ),
        Condition("‖Δ‖ ≤ 1", delta <= 1 + 1e-6, f"‖Δ‖ reaches {delta:.4g}"),
        Condition(
            "The filter's model covers the true plant", _agree(rows["true"], rows["assumed"]), uncovered
        ),
        Condition("The term in J'N(x̂) is on", has_bias, "`bias` is off"),
        Condition("P0 covers the initial error", bool(np.isfinite(rows["lyapunov"][0])), "P0 is singular"),
        *_beyond_the_papers(filter, rows, h_is_linear),
    ]


def _beyond_the_papers(filter: Any, rows: dict[str, np.ndarray], h_is_linear: bool) -> list[Condition]:
    """When a bound survives what the papers do not have. Each is listed only for a filter that it concerns."""
    plant, conditions = filter.plant, []
    if (clip := filter.innovation_bound) is not None:
        unclipped = bool(np.isinf(clip).all())
        conditions.append(Condition("No innovation is clipped", unclipped, "no proof covers a `clip`"))
    matrices = getattr(plant, "G", None), *(getattr(plant.uncertainty, name, None) for name in ("E1", "E2"))
    if derives_uncertainty(filter) or any(map(takes_state, matrices)):
        conditions.append(
            Condition(
                "G, E1 and E2 act at the estimate as they do at the true state",
                _agree(rows["assumed"], rows["assumed at the estimate"]),
                "the proofs take G, E1 and E2 as known, and here they depend on the unknown state",
            )
        )
    if derives_uncertainty(filter):
        farthest = float(np.abs(rows["deviation"]).max(initial=0))
        conditions += [
            Condition(
                "The parameters are within reach of their ranges",
                farthest <= 1 + 1e-6,
                f"a parameter is {farthest:.4g} times as far from its nominal value as its range allows",
            ),
            Condition(
                "h is linear, or no parameter enters both f and h",
                h_is_linear or not rows["correlated"].any(),
                "the proofs for a nonlinear h have no cross term E1 E2'",
            ),
        ]
    return conditions


def _agree(rows: np.ndarray, others: np.ndarray) -> bool:
    rounding = 1e3 * np.finfo(rows.dtype).eps * np.abs(rows).max(0)
    return bool((np.abs(rows - others) <= rounding).all())
