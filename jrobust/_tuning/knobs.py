"""The tuned leaves as one unconstrained vector θ. θ = 0 is the starting filter."""

import abc
import math
from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .._engine.filter import Estimator
from .._filters.bank import FilterBank
from .._model.arguments import Weight, as_array
from .assumed_delta import DELTA
from .leaves import ALIASES, expanded, field_of, leaves_of, paths_of
from .settings import (
    N_SCALE,
    first_clip,
    has_N,
    scale_fields,
    takes_clip,
    takes_delta,
    with_clip,
    with_values,
)

Choice = str | Callable[[Any], Any]
Theta = Float[np.ndarray, " parameters"]
_WEIGHTS = ("Q", "R", "P0")
_STAND_IN_FOR_INFINITY = 1e3
_LOG_OF_NO_CLIP = 30.0
"""A θ at which a `clip` is too wide to change any digit. Unlike infinity, it has finite derivatives."""


class AbstractFamily(eqx.Module):
    """Filters, each with its `P0`, indexed by a vector."""

    filter: eqx.AbstractVar[Estimator]

    @abc.abstractmethod
    def member(self, theta: Float[Array, " parameters"]) -> tuple[Estimator, Weight]: ...


class _Knob(eqx.Module):
    name: str = eqx.field(static=True)
    kind: str = eqx.field(static=True)
    given: Float[Array, "..."]
    origin: Float[Array, "..."]
    """The starting value if it is finite, or for a definite matrix its Cholesky factor."""

    @property
    def size(self) -> int:
        return math.comb(len(self.origin) + 1, 2) if self.kind == "definite" else self.origin.size

    def stretch(self, amounts: Float[np.ndarray, " candidates"]) -> Float[np.ndarray, "candidates size"]:
        """Changes of θ that scale the whole value by `exp(amounts)`. A free value has no scale, and stays."""
        direction = np.full(self.size, float(self.kind == "positive"))
        if self.kind == "definite":
            direction = np.equal(*np.tril_indices(len(self.origin))).astype(float)
        return np.outer(amounts, direction)

    def value(self, theta: Array) -> Array:
        if self.kind == "definite":
            lower = jnp.zeros_like(self.origin).at[np.tril_indices(len(self.origin))].set(theta / 2)
            root = self.origin @ (jnp.tril(lower, -1) + jnp.diag(jnp.exp(jnp.diag(lower))))
            return root @ root.T
        theta = theta.reshape(self.origin.shape)
        if self.kind == "positive":
            return self.origin * jnp.exp(theta)
        if self.kind == "ball":
            return theta / jnp.sqrt(1 + jnp.sum(theta**2))
        if self.kind == "probabilities":
            rows = self.origin * jnp.exp(theta)
            return rows / rows.sum(1, keepdims=True)
        largest = jnp.abs(self.origin).max()
        return self.origin + 0.3 * jnp.where(largest > 0, largest, 1) * theta


class Knobs(AbstractFamily):
    filter: Estimator
    P0: Weight
    knobs: tuple[_Knob, ...]
    spare: tuple[str, ...] = eqx.field(static=True)
    """Further knobs, which stay at the start unless the others cannot do the job."""

    def __init__(
        self, filter: Estimator, P0: Weight, over: Choice | Sequence[Choice] | None, spare: Sequence[str] = ()
    ) -> None:
        if over is None:
            over = scale_fields(filter) or ["Q"]
        choices = [over] if isinstance(over, str) or callable(over) else list(over)
        if takes_clip(filter) and any(_name_of(with_clip(filter), choice) == "clip" for choice in choices):
            filter = with_clip(filter)
        self.filter = filter
        self.P0 = P0
        self.spare = tuple(spare)
        names = [name for choice in choices for name in _names_of(filter, choice)]
        self.knobs = tuple(_make_knob(filter, P0, name) for name in [*names, *spare])
        if not choices or len({ALIASES.get(name, name) for name in self.names}) < len(self.knobs):
            raise ValueError("`over` must name one or more different things to tune, such as ('gamma', 'Q').")

    @property
    def size(self) -> int:
        return sum(knob.size for knob in self.knobs)

    @property
    def names(self) -> list[str]:
        return [knob.name for knob in self.knobs]

    @property
    def is_spare(self) -> Bool[np.ndarray, " parameters"]:
        return np.hstack([np.full(knob.size, knob.name in self.spare) for knob in self.knobs])

    def owned_by(self, name: str) -> Bool[np.ndarray, " parameters"]:
        return np.hstack([np.full(knob.size, knob.name == name) for knob in self.knobs])

    def starting_theta(self) -> Theta:
        """Zero, except that it restores an infinite γ or `clip`, which descent starts from a finite stand-in."""

        def own(knob: _Knob) -> np.ndarray:
            is_infinite = np.isinf(knob.given)
            if field_of(self.filter, knob.name) == "clip":
                return _LOG_OF_NO_CLIP * is_infinite.ravel()
            return np.full(knob.size, np.inf if is_infinite.any() else 0)

        return np.hstack([own(knob) for knob in self.knobs])

    def starting_values(self) -> dict[str, Array]:
        """Exactly as they were given, with infinity for no `clip`."""
        return {knob.name: knob.given for knob in self.knobs}

    def stretches(
        self, amounts: Float[np.ndarray, "candidates knobs"]
    ) -> Float[np.ndarray, "candidates size"]:
        """Changes of θ that scale each knob as a whole, by `exp(amounts)`."""
        return np.hstack([knob.stretch(column) for knob, column in zip(self.knobs, amounts.T)])

    def values(self, theta: Float[Array | np.ndarray, " parameters"]) -> dict[str, Array]:
        parts = jnp.split(jnp.asarray(theta), np.cumsum([knob.size for knob in self.knobs])[:-1])
        return {knob.name: knob.value(part) for knob, part in zip(self.knobs, parts)}

    def member(self, theta: Float[Array, " parameters"]) -> tuple[Estimator, Weight]:
        P0, filter = with_values(self.P0, self.filter, self.values(theta))
        return filter, P0


def _names_of(filter: Estimator, choice: Choice) -> list[Any]:
    name = _name_of(filter, choice)
    if isinstance(name, str):
        return expanded(filter, name)
    arrays = leaves_of(None, filter)
    return [path for path in jax.tree.leaves(name) if eqx.is_inexact_array(arrays.get(path))] or [name]


def _name_of(filter: Estimator, choice: Choice) -> Any:
    if not callable(choice):
        return choice
    return choice(jax.tree.unflatten(jax.tree.structure(filter), list(leaves_of(None, filter))[1:]))


def _make_knob(filter: Estimator, P0: Weight, name: Any) -> _Knob:
    leaves = leaves_of(P0, filter)
    if isinstance(name, str) and name == N_SCALE and has_N(filter):
        return _Knob(N_SCALE, "positive", as_array(1.0, name), as_array(1.0, name))
    if isinstance(name, str) and name == DELTA and takes_delta(filter):
        centre = as_array(np.zeros(filter.plant.delta_shape), name)
        return _Knob(DELTA, "ball", centre, centre)
    path = next(iter(paths_of(filter, leaves, name)), None) if isinstance(name, str) else None
    if path is not None and isinstance(leaves.get(path), int):
        raise ValueError(
            f"`over` names {name!r}, which is an integer and so fixed. Write it as a float, such as 2.0."
        )
    if path is not None and callable(leaves[path]):
        raise ValueError(
            f"`{name}` is a plain function, which has no arrays to tune. Make it an Equinox module, or name something "
            "else in `over`."
        )
    if path is None or not eqx.is_inexact_array(leaves.get(path)):
        known = [path for path, leaf in leaves.items() if eqx.is_inexact_array(leaf)]
        raise ValueError(f"`over` names {name!r}, which this {type(filter).__name__} lacks. It has {known}.")
    name = str(name)
    given = leaves[path]
    value = np.asarray(given, np.float64)
    if field_of(filter, name) == "clip" and takes_clip(filter):
        return _Knob(
            name,
            "positive",
            given,
            as_array(np.where(np.isinf(value), first_clip(filter, value), value), name),
        )
    if name == "transition" and isinstance(filter, FilterBank):
        return _Knob(name, "probabilities", given, given)
    is_weight = field_of(filter, name) in _WEIGHTS
    if is_weight and not value.any():
        raise ValueError(
            f"`{name}` is zero, so it has no scale to tune from. Start from a small positive value."
        )
    if is_weight and value.ndim == 2:
        ridge = np.diag(1e-9 * np.where(np.diag(value) > 0, np.diag(value), value.max()))
        return _Knob(name, "definite", given, as_array(np.linalg.cholesky(value + ridge), name))
    positive = is_weight or (name != "blend" and value.ndim == 0 and value > 0)
    origin = as_array(np.where(np.isinf(value), _STAND_IN_FOR_INFINITY, value), name)
    return _Knob(name, "positive" if positive else "free", given, origin)
