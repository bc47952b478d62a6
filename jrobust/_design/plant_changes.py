"""How a candidate's model differs from the user's plant. Each change is a function, and the same as source code."""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._model.abstract_plant import AbstractPlant, Input, State, Time
from .._model.augment import augment
from .._model.plant import Plant


class Change(NamedTuple):
    apply: Callable[..., AbstractPlant]
    code: str
    """It reads and sets `model`. Its fields are the arguments of `apply`."""


def _with_ranges(plant: Plant, ranges: dict[str, Any]) -> Plant:
    return plant.replace(ranges=ranges, uncertainty=None)


def _with_noise_on_every_state(plant: Plant) -> Plant:
    return plant.replace(G=None)


class _NoiseFromN(eqx.Module):
    """A column more for each entry of Δ1, which then acts as white noise."""

    plant: AbstractPlant

    def __call__(self, t: Time, x: State, u: Input, params: Any) -> Float[Array, "n w"]:
        through_delta = jnp.kron(self.plant.E1_at(t, x, u), self.plant.N_at(t, x, u)[None])
        return jnp.hstack([self.plant.G_at(t, x, u), through_delta])


def _with_noise_from_N(plant: Plant) -> Plant:
    return plant.replace(G=_NoiseFromN(plant), uncertainty=None)


_CODE_OF_NOISE_FROM_N = """\
def G(t, x, u, params):
    through_delta = jnp.kron(plant.E1_at(t, x, u), plant.N_at(t, x, u)[None])
    return jnp.hstack([plant.G_at(t, x, u), through_delta])
model = model.replace(G=G, uncertainty=None)"""

CHANGES = {
    "ranges": Change(_with_ranges, "model = model.replace(ranges={ranges}, uncertainty=None)"),
    "noise_on_every_state": Change(_with_noise_on_every_state, "model = model.replace(G=None)"),
    "noise_from_N": Change(_with_noise_from_N, _CODE_OF_NOISE_FROM_N),
    "augment": Change(augment, "model = jrobust.augment(model, {names}, drift={drift})"),
}
"""Saved files hold these names and arguments, so each must keep its meaning."""
