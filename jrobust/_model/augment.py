"""Estimate uncertain parameters along with the state."""

from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .abstract_plant import AbstractPlant, Input, State, Time, zero
from .plant import Plant
from .uncertainty import Matrix, NormBounded, evaluate, matrix_at


def augment(plant: AbstractPlant, names: Sequence[str], *, drift: bool = False) -> Plant:
    """A plant whose named `params` are extra constant states, after its own and in that order.

    An array parameter gives one state per entry, row by row. `G`, `E1` and `L` get zero rows or columns, so
    `Q` and `z` keep their meaning. The SDRE filters use the automatic SDC form.

    Args:
        plant: A plant whose `params` is a dict.
        names: The entries to estimate. Give their first guesses at the end of `x0`.
        drift: Whether the parameters wander. Each then adds a column to `G`, and so an entry to `Q`.
    """
    names = (names,) if isinstance(names, str) else tuple(names)
    known = sorted(plant.params) if isinstance(plant.params, dict) else []
    if not names or len(set(names)) < len(names) or not set(names) <= set(known):
        raise ValueError(f"`names` must be different entries of the plant's params {known}, but is {names}.")
    shapes = tuple((name, np.shape(plant.params[name])) for name in names)
    labels = [f"{name}{list(i) if i else ''}" for name, shape in shapes for i in np.ndindex(shape)]
    n, extra = plant.n_states, len(labels)

    def padded(matrix: Any, rows: int, columns: int, corner: bool = False) -> Any:
        result = _Padded(matrix, rows, columns, corner)
        return result if callable(matrix) else result(zero())

    def own(name: str, at: Callable[[Time], Array]) -> Any:
        return matrix if callable(matrix := getattr(plant, name, None)) else at(zero())

    uncertainty = plant.uncertainty
    if uncertainty is not None:
        N = (
            _Lifted(uncertainty.N, n, shapes, 0)
            if callable(uncertainty.N)
            else padded(uncertainty.N, 0, extra)
        )
        E1 = None if uncertainty.E1 is None else padded(uncertainty.E1, extra, 0)
        uncertainty = NormBounded(N, E1, uncertainty.E2)
    return Plant(
        _Lifted(plant.f, n, shapes, extra),
        _Lifted(plant.h, n, shapes, 0),
        n + extra,
        n_inputs=plant.n_inputs,
        params={name: value for name, value in plant.params.items() if name not in names},
        G=padded(own("G", plant.G_at), extra, extra if drift else 0, drift),
        L=padded(own("L", plant.L_at), 0, extra),
        uncertainty=uncertainty,
        state_names=(*plant.state_names, *labels),
        input_names=plant.input_names,
        output_names=plant.output_names,
        angle_states=plant.angle_states,
        angle_outputs=plant.angle_outputs,
    )


class _Lifted(eqx.Module):
    """A function of the original state that reads some parameters from the end of a longer one."""

    function: Callable[..., Any]
    n_states: int = eqx.field(static=True)
    shapes: tuple[tuple[str, tuple[int, ...]], ...] = eqx.field(static=True)
    trailing_zeros: int = eqx.field(static=True)

    def __call__(self, t: Time, x: State, u: Input, params: dict[str, Any]) -> Array:
        params, start = dict(params), self.n_states
        for name, shape in self.shapes:
            end = start + int(np.prod(shape))
            params[name], start = x[start:end].reshape(shape), end
        value = evaluate(self.function, t, x[: self.n_states], u, params)
        return jnp.concatenate([value, jnp.zeros(self.trailing_zeros)])


class _Padded(eqx.Module):
    matrix: Matrix
    rows: int = eqx.field(static=True)
    columns: int = eqx.field(static=True)
    identity_in_corner: bool = eqx.field(static=True)

    def __call__(self, t: Time) -> Array:
        matrix = matrix_at(self.matrix, t)
        padded = jnp.pad(matrix, ((0, self.rows), (0, self.columns)))
        if self.identity_in_corner:
            return padded.at[-self.rows :, -self.columns :].set(jnp.eye(self.rows))
        return padded
