"""The functions that are printed: a stream's start and its step, on arrays alone."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool

from .._engine.filter import AbstractFilter, follows_plant
from .._engine.integrator import Integrator
from .._engine.solution import FilterState
from .._engine.stream import StepInfo, Stream
from .._model.abstract_plant import Input, Output, Square, State, Time, zero
from .._model.arguments import is_weight
from .._model.discrete_time import is_on_steps
from .._model.sample_noise import as_sample_noise
from .._results import raise_on_failure

# A matrix with a unit diagonal counts as symmetric if it is this near to its transpose, or 100 roundings.
_ASYMMETRY_OF_P = 1e-7
_ASYMMETRY_OF_R = 1e-5


class Equations:
    """Those of `stream`, which must not throw, with another `integrator`."""

    def __init__(self, stream: Stream, integrator: Integrator) -> None:
        self.filter = raise_on_failure(stream._filter, stream._prepared, None, stream._filter)
        self._stream = stream
        self._integrator = integrator
        plant, rows = self.filter.plant, self.filter.n_errors
        self.start_arguments = zero(), zero(self.filter.order), zero(rows, rows)
        self.sample = zero(), zero(plant.n_outputs), zero(plant.n_inputs)
        self.state = jax.eval_shape(self._first_state, *self.start_arguments)
        self.needs_spacing = not stream._continuous and stream._uses_spacing(self._some_state())
        self.can_repeat = not stream._continuous and _can_repeat(self.filter)

    def _first_state(self, t: Time, x0: State, P0: Square) -> FilterState:
        return self._stream.init(t, x0, P0, spacing=1.0)

    def _some_state(self) -> FilterState:
        t, x, P = self.start_arguments
        return jax.jit(self._first_state)(t, x + 1, np.eye(len(P), dtype=P.dtype))

    def step(self, state: FilterState, t: Time, y: Output, u: Input, R: Array | None = None) -> Any:
        """The next state, its report, and whether `t` and `R` are valid."""
        dt = self.filter.plant.dt
        is_valid_t = jnp.array(True) if dt is None else is_on_steps(t - state.origin, dt)  # pyright: ignore[reportOperatorIssue]
        is_valid_R = jnp.array(True) if R is None else _is_sample_noise(R, y)
        return *self._stream._advance(self._integrator, state, t, y, u, R)[0], is_valid_t, is_valid_R

    def start(self, info: StepInfo, t: Time, x0: State, P0: Square) -> Any:
        """The state, a blank report like `info`, and whether `x0` and `P0` are valid."""
        state = self._first_state(t, x0, P0)
        if self.needs_spacing:
            state = dataclasses.replace(state, spacing=jnp.full_like(t, jnp.nan))
        blank = lambda like: jnp.full(like.shape, jnp.nan if like.dtype.kind == "f" else 0, like.dtype)
        info = jax.tree.map(blank, info)._replace(z=self.filter.output(t, state.x))
        bounds = self.filter.plant.bounds if follows_plant(self.filter) else None
        is_valid_x0 = jnp.all(jnp.isfinite(state.x) & (bounds is None or bounds.clip(x0) == x0))
        return state, info, is_valid_x0, _is_covariance(P0, _ASYMMETRY_OF_P, definite=False)


def _can_repeat(filter: AbstractFilter) -> bool:
    try:
        filter.check_can_repeat()
    except ValueError:
        return False
    return True


def _is_sample_noise(R: Array, y: Output) -> Bool[Array, ""]:
    """Entries for a missing channel are not read."""
    is_read = ~jnp.isnan(y[:, None] + y[None, :])
    used = as_sample_noise(R[None], y[None])[0]
    return ~jnp.any(is_read & jnp.isinf(R)) & _is_covariance(used, _ASYMMETRY_OF_R, definite=True)


def _is_covariance(matrix: Array, asymmetry: float, *, definite: bool) -> Bool[Array, ""]:
    """The checks of `as_weight`, at run time. Scaling to a unit diagonal keeps the units out of the verdict."""
    limits = jnp.finfo(matrix.dtype)
    variances = jnp.diag(matrix)
    largest = jnp.abs(matrix).max()
    scale = jnp.sqrt(jnp.where(variances > 0, variances, jnp.where(largest > 0, largest, 1)))
    scaled = matrix / jnp.outer(scale, scale)
    is_symmetric = jnp.all(jnp.abs(scaled - scaled.T) <= max(asymmetry, 100 * float(limits.eps)))
    is_moderate = largest <= limits.max / 2
    return is_symmetric & is_moderate & jnp.all(variances >= 0) & is_weight(scaled, definite=definite)
