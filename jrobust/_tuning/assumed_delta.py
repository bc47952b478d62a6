"""A filter's model, moved from Δ = 0 to another point of its uncertainty.

The two ends of an uncertainty seldom hurt alike. A model nearer the dangerous one keeps track with a lower gain.
"""

import copy
from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._engine.filter import Estimator
from .._filters.base import AbstractNonlinearFilter
from .._model.abstract_plant import Input, State, Time
from .._model.augment import AbstractDynamicsWithPrior, prior_of
from .._model.plant import Plant
from .._model.sdc import AutomaticSDC, Coefficients, sdc_at

DELTA = "delta"
"""The Δ that a filter's model assumes. It is no leaf, since it changes `f` and `h`."""
_DYNAMICS = 0
_MEASUREMENT = 1


def can_assume_delta(filter: Estimator) -> bool:
    if not isinstance(filter, AbstractNonlinearFilter) or not isinstance(filter.plant, Plant):
        return False
    return filter.plant.uncertainty is not None and filter.plant.space is None


def assuming_delta(filter: Any, delta: Float[Array, "p q"]) -> Estimator:
    """With `f + E1 Δ1 N` for `f`, and `h + E2 Δ2 N` for `h`."""
    plant = filter.plant
    if jnp.shape(delta) != plant.delta_shape:
        raise ValueError(f"This plant's Δ has the shape {plant.delta_shape}, not {jnp.shape(delta)}.")
    model = _Model(plant, delta)
    changes: dict[str, Any] = {}
    if plant.uncertainty.E1 is not None:
        changes["f"] = _Equation(prior_of(plant), model, _DYNAMICS)
    if plant.uncertainty.E2 is not None:
        changes["h"] = _Equation(None, model, _MEASUREMENT)
    if plant.sdc is not None:
        changes["sdc"] = _Form(model)
    return _replaced(filter, plant=_replaced(plant, **changes))


def _replaced(module: Any, **changes: Any) -> Any:
    """Unchecked, so that it works on traced values."""
    module = copy.copy(module)
    for name, value in changes.items():
        object.__setattr__(module, name, value)
    return module


class _Model(eqx.Module):
    plant: Plant
    """Without `params`, which each call brings."""
    delta: Float[Array, "p q"]

    def __init__(self, plant: Plant, delta: Float[Array, "p q"]) -> None:
        self.plant = _replaced(plant, params=None, ranges=None)
        self.delta = delta

    def given(self, params: Any) -> Plant:
        return _replaced(self.plant, params=params)

    def shifts(self, t: Time, x: State, u: Input, params: Any) -> tuple[Array, Array]:
        """`E1 Δ1 N` and `E2 Δ2 N`."""
        plant = self.given(params)
        E1, E2 = plant.E1_at(t, x, u), plant.E2_at(t, x, u)
        pushed = self.delta @ plant.N_at(t, x, u)
        return E1 @ pushed[: E1.shape[1]], E2 @ pushed[E1.shape[1] :]


class _Equation(AbstractDynamicsWithPrior):
    model: _Model
    which: int = eqx.field(static=True)

    def __call__(self, t: Time, x: State, u: Input, params: Any) -> Array:
        plant = self.model.given(params)
        nominal = (plant.f_at, plant.h_at)[self.which]
        return nominal(t, x, u) + self.model.shifts(t, x, u, params)[self.which]


class _Form(eqx.Module):
    """The user's SDC form, plus the automatic one of the shifts."""

    model: _Model

    def __call__(self, t: Time, x: State, u: Input, params: Any) -> Coefficients:
        A, C = sdc_at(self.model.given(params), t, x, u)
        shift = lambda which: lambda *point: self.model.shifts(*point)[which]
        more_A, more_C = AutomaticSDC(shift(_DYNAMICS), shift(_MEASUREMENT))(t, x, u, params)
        return A + more_A, C + more_C
