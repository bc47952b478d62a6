"""Estimate uncertain parameters along with the state."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .abstract_plant import AbstractPlant, Input, State, Time, zero
from .arguments import Weight, weight_matrix
from .matrices import AbstractDerivedMatrix, Matrix, evaluate, matrix_at, takes_state
from .plant import Plant
from .space import space_arguments
from .uncertainty import NormBounded


class Prior(NamedTuple):
    """The first guess of a plant's last states, and its mean squared error."""

    guess: Float[Array, " extra"]
    variance: Float[Array, " extra"]


class AbstractDynamicsWithPrior(eqx.Module):
    """An `f` that brings the prior of its plant's last states, so that the prior lasts as long as they do."""

    prior: Prior | None


def augment(plant: AbstractPlant, names: Sequence[str] | None = None, *, drift: bool = False) -> Plant:
    """A plant whose named `params` are extra constant states, after its own and in that order.

    An array parameter gives one state per entry, row by row. `G`, `E1` and `L` get zero rows or columns, so
    `Q` and `z` keep their meaning. The SDRE filters use the automatic SDC form. Ranges of other parameters
    carry over.

    If every name has a range, `x0` (a scenario's `x0_hat`) and `P0` may be those of the original plant. Each
    parameter then starts at its nominal value, with the mean squared error of a uniform draw from its range.
    Otherwise, or to start elsewhere, give the first guesses at the end of `x0`.

    Args:
        plant: A plant whose `params` is a dict.
        names: The entries to estimate. By default, those that have `ranges`, in alphabetical order.
        drift: Whether the parameters wander. Each then adds a column to `G`, and so an entry to `Q`.
    """
    names = _as_names(names, plant)
    layout = _Layout(plant.n_states, tuple((name, np.shape(plant.params[name])) for name in names))
    labels = [f"{name}{list(i) if i else ''}" for name, shape in layout.shapes for i in np.ndindex(shape)]
    extra = len(labels)

    def padded(matrix: Any, rows: int, columns: int, corner: bool = False) -> Any:
        result = _Padded(matrix, layout, rows, columns, corner)
        return result if callable(matrix) else result(zero())

    def own(name: str, at: Callable[[Time], Array]) -> Any:
        return matrix if callable(matrix := getattr(plant, name, None)) else at(zero())

    uncertainty = plant.uncertainty
    if uncertainty is not None:
        N, E1, E2 = uncertainty.N, uncertainty.E1, uncertainty.E2
        uncertainty = NormBounded(
            _Lifted(N, layout) if callable(N) else padded(N, 0, extra),
            None if E1 is None else padded(E1, extra, 0),
            padded(E2, 0, 0) if takes_state(E2) else E2,
        )
    return Plant(
        _Dynamics(_prior_from_ranges(plant, names), _Lifted(plant.f, layout), plant.dt is not None),
        _Lifted(plant.h, layout),
        plant.n_states + extra,
        n_inputs=plant.n_inputs,
        dt=plant.dt,
        **space_arguments(plant.space),
        params={name: value for name, value in plant.params.items() if name not in names},
        ranges={name: pair for name, pair in (plant.ranges or {}).items() if name not in names},
        bounds=plant.bounds,
        G=padded(own("G", plant.G_at), extra, extra if drift else 0, drift),
        L=padded(own("L", plant.L_at), 0, extra),
        uncertainty=uncertainty,
        state_names=(*plant.state_names, *labels),
        input_names=plant.input_names,
        output_names=plant.output_names,
        angle_states=plant.angle_states,
        angle_outputs=plant.angle_outputs,
    )


def n_without_prior(plant: AbstractPlant) -> int:
    """How many of the plant's states need a first guess from the user."""
    prior = prior_of(plant)
    return plant.n_states - (0 if prior is None else len(prior.guess))


def with_prior(plant: AbstractPlant, x0: State, P0: Weight) -> tuple[State, Weight]:
    """`x0` and `P0`, each continued by the prior if it stops short of the states that `augment` added.

    A scalar `P0` covers the states that `x0` gives.
    """
    prior, n = prior_of(plant), n_without_prior(plant)
    if prior is None:
        return x0, P0
    k = plant.n_errors - len(prior.guess)
    if len(P0) == k if P0.ndim else len(x0) == n:
        extra_variances = jnp.concatenate([jnp.zeros(k), prior.variance])
        P0 = jnp.pad(weight_matrix(P0, k), (0, len(prior.variance))) + jnp.diag(extra_variances)
    return jnp.concatenate([x0, prior.guess]) if len(x0) == n else x0, P0


def _as_names(names: Sequence[str] | None, plant: AbstractPlant) -> tuple[str, ...]:
    if names is None and plant.ranges is None:
        raise ValueError(
            "The plant has no `ranges`, so `augment` needs the `names` of the params to estimate."
        )
    names = (names,) if isinstance(names, str) else tuple((plant.ranges or ()) if names is None else names)
    known = sorted(plant.params) if isinstance(plant.params, dict) else []
    if not names or len(set(names)) < len(names) or not set(names) <= set(known):
        raise ValueError(f"`names` must be different entries of the plant's params {known}, but is {names}.")
    return names


def prior_of(plant: AbstractPlant) -> Prior | None:
    return plant.f.prior if isinstance(plant.f, AbstractDynamicsWithPrior) else None


def _prior_from_ranges(plant: AbstractPlant, names: tuple[str, ...]) -> Prior | None:
    if plant.ranges is None or not set(names) <= plant.ranges.keys():
        return None
    parts = [] if (earlier := prior_of(plant)) is None else [earlier]
    for name in names:
        nominal, (lo, hi) = plant.params[name], plant.ranges[name]
        variance = (hi - lo) ** 2 / 12 + ((lo + hi) / 2 - nominal) ** 2
        parts.append(Prior(nominal.ravel(), variance.ravel()))
    return Prior(*(jnp.concatenate(column) for column in zip(*parts)))


class _Layout(NamedTuple):
    """The longer state: the plant's own entries, then those of each parameter."""

    n_states: int
    shapes: tuple[tuple[str, tuple[int, ...]], ...]

    def original(self, x: State, u: Input, params: dict[str, Any]) -> tuple[State, Input, dict[str, Any]]:
        """The arguments as the original plant's functions expect them."""
        params, start = dict(params), self.n_states
        for name, shape in self.shapes:
            end = start + int(np.prod(shape))
            params[name] = x[start:end].reshape(shape)
            start = end
        return x[: self.n_states], u, params


class _Lifted(eqx.Module):
    """A function of the original state that reads some parameters from the end of a longer one."""

    function: Callable[..., Any]
    layout: _Layout = eqx.field(static=True)

    def __call__(self, t: Time, x: State, u: Input, params: dict[str, Any]) -> Array:
        return evaluate(self.function, t, *self.layout.original(x, u, params))


class _Dynamics(AbstractDynamicsWithPrior):
    """The parameters stand still."""

    original: _Lifted
    is_discrete: bool = eqx.field(static=True)

    def __call__(self, t: Time, x: State, u: Input, params: dict[str, Any]) -> State:
        own = self.original(t, x, u, params)
        extra = x[len(own) :]
        return jnp.concatenate([own, extra if self.is_discrete else jnp.zeros_like(extra)])


class _Padded(AbstractDerivedMatrix):
    matrix: Matrix
    layout: _Layout = eqx.field(static=True)
    rows: int = eqx.field(static=True)
    columns: int = eqx.field(static=True)
    identity_in_corner: bool = eqx.field(static=True)

    def __call__(self, t: Time, *x_u_params: Any) -> Array:
        matrix = matrix_at(self.matrix, t, *(x_u_params and self.layout.original(*x_u_params)))
        padded = jnp.pad(matrix, ((0, self.rows), (0, self.columns)))
        if self.identity_in_corner:
            return padded.at[-self.rows :, -self.columns :].set(jnp.eye(self.rows))
        return padded
