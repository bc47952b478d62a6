"""The functions that are printed: a stream's start and its step, on arrays alone."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool

from .._engine.filter import follows_plant
from .._engine.integrator import Integrator
from .._engine.solution import FilterState
from .._engine.stream import StepInfo, Stream
from .._model.abstract_plant import Input, Output, Square, State, Time, zero
from .._model.arguments import is_weight
from .._results import raise_on_failure

# A matrix with a unit diagonal counts as symmetric if it is this near to its transpose, or 100 roundings.
_ASYMMETRY = 1e-7


class Equations:
    """Those of `stream`, which must not throw, with another `integrator`."""

    def __init__(self, stream: Stream, integrator: Integrator) -> None:
        self.filter = raise_on_failure(stream._filter, stream._prepared, None, stream._filter)
        self._stream, self._integrator = stream, integrator
        n, plant = self.filter.order, self.filter.plant
        self.start_arguments = zero(), zero(n), zero(n, n)
        self.sample = zero(), zero(plant.n_outputs), zero(plant.n_inputs)
        self.state = jax.eval_shape(self._first_state, *self.start_arguments)
        self.needs_spacing = not stream._continuous and stream._uses_spacing(self._inside_bounds())

    def _first_state(self, t: Time, x0: State, P0: Square) -> FilterState:
        return self._stream.init(t, x0, P0, spacing=1.0)

    def _inside_bounds(self) -> FilterState:
        t, x, P = self.start_arguments
        return jax.jit(self._first_state)(t, x + 1, np.eye(len(P), dtype=P.dtype))

    def step(self, state: FilterState, t: Time, y: Output, u: Input) -> tuple[FilterState, StepInfo]:
        return self._stream._advance(self._integrator, state, t, y, u)[0]

    def start(self, info: StepInfo, t: Time, x0: State, P0: Square) -> Any:
        """The state, a blank report like `info`, and whether `x0` and `P0` are valid."""
        state = self._first_state(t, x0, P0)
        if self.needs_spacing:
            state = dataclasses.replace(state, spacing=jnp.full_like(t, jnp.nan))
        blank = lambda like: jnp.full(like.shape, jnp.nan if like.dtype.kind == "f" else 0, like.dtype)
        info = jax.tree.map(blank, info)._replace(z=self.filter.output(t, state.x))
        return state, info, self._is_start(x0), is_covariance(P0)

    def _is_start(self, x0: State) -> Bool[Array, ""]:
        bounds = self.filter.plant.bounds if follows_plant(self.filter) else None
        return jnp.all(jnp.isfinite(x0) & (bounds is None or bounds.clip(x0) == x0))


def is_covariance(matrix: Array, *, definite: bool = False) -> Bool[Array, ""]:
    """The checks of `as_weight`, at run time. Scaling to a unit diagonal keeps the units out of the verdict."""
    variances, largest = jnp.diag(matrix), jnp.abs(matrix).max()
    scale = jnp.sqrt(jnp.where(variances > 0, variances, jnp.where(largest > 0, largest, 1)))
    scaled, info = matrix / jnp.outer(scale, scale), jnp.finfo(matrix.dtype)
    is_symmetric = jnp.all(jnp.abs(scaled - scaled.T) <= max(_ASYMMETRY, 100 * float(info.eps)))
    is_moderate = largest <= info.max / 2
    return is_symmetric & is_moderate & jnp.all(variances >= 0) & is_weight(scaled, definite=definite)
