"""The tuned leaves as one unconstrained vector θ. θ = 0 is the starting filter."""

import abc
import math
from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._engine.filter import SCALES, Estimator
from .._model.arguments import Weight, as_array

Choice = str | Callable[[Any], Any]
_ALIASES = {"blend": "plant.sdc.weight"}
_STAND_IN_FOR_INFINITY = 1e3


class AbstractFamily(eqx.Module):
    """Filters, each with its `P0`, indexed by a vector."""

    filter: eqx.AbstractVar[Estimator]

    @abc.abstractmethod
    def member(self, theta: Float[Array, " parameters"]) -> tuple[Estimator, Weight]: ...


class _Knob(eqx.Module):
    name: str = eqx.field(static=True)
    position: int = eqx.field(static=True)
    kind: str = eqx.field(static=True)
    origin: Float[Array, "..."]
    """The starting value, or for a definite matrix its Cholesky factor."""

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
        largest = jnp.abs(self.origin).max()
        return self.origin + 0.3 * jnp.where(largest > 0, largest, 1) * theta


class Knobs(AbstractFamily):
    filter: Estimator
    P0: Weight
    knobs: tuple[_Knob, ...]

    def __init__(self, filter: Estimator, P0: Weight, over: Choice | Sequence[Choice] | None) -> None:
        self.filter, self.P0 = filter, P0
        if over is None:
            over = [name for name in SCALES if getattr(filter, name, None) is not None] or ["Q"]
        choices = [over] if isinstance(over, str) or callable(over) else list(over)
        self.knobs = tuple(_make_knob(filter, P0, choice) for choice in choices)
        if not choices or len({knob.position for knob in self.knobs}) < len(choices):
            raise ValueError("`over` must name one or more different things to tune, such as ('gamma', 'Q').")

    @property
    def size(self) -> int:
        return sum(knob.size for knob in self.knobs)

    def starting_theta(self) -> Float[np.ndarray, " parameters"]:
        """Zero, except that it restores an infinite γ, which descent has to start from a finite stand-in."""
        leaves = list(_leaves(self.P0, self.filter).values())
        return np.hstack(
            [np.full(k.size, np.inf if np.isinf(leaves[k.position]).any() else 0) for k in self.knobs]
        )

    def values(self, theta: Float[Array | np.ndarray, " parameters"]) -> dict[str, Array]:
        parts = jnp.split(jnp.asarray(theta), np.cumsum([knob.size for knob in self.knobs])[:-1])
        return {knob.name: knob.value(part) for knob, part in zip(self.knobs, parts)}

    def member(self, theta: Float[Array, " parameters"]) -> tuple[Estimator, Weight]:
        P0, filter = with_values(self.P0, self.filter, self.values(theta))
        return filter, P0


def _leaves(P0: Any, filter: Estimator) -> dict[str, Any]:
    """Every leaf, by its dotted path from the filter."""
    paths = jax.tree.leaves_with_path(filter)
    return {"P0": P0} | {jax.tree_util.keystr(path, simple=True, separator="."): leaf for path, leaf in paths}


def with_values(P0: Any, filter: Estimator, values: dict[str, Any]) -> tuple[Any, Estimator]:
    leaves = _leaves(P0, filter)
    for name, value in values.items():
        path = _ALIASES.get(name, name)
        if path not in leaves or (name != "P0" and jnp.shape(leaves[path]) != jnp.shape(value)):
            raise ValueError(f"This {type(filter).__name__} has no `{name}` of shape {jnp.shape(value)}.")
        leaves[path] = value
    P0, *rest = leaves.values()
    return P0, jax.tree.unflatten(jax.tree.structure(filter), rest)


def _make_knob(filter: Estimator, P0: Weight, choice: Choice) -> _Knob:
    leaves = _leaves(P0, filter)
    name = choice
    if callable(choice):
        named = jax.tree.unflatten(jax.tree.structure(filter), list(leaves)[1:])
        name = choice(named)
    path = _ALIASES.get(name, name) if isinstance(name, str) else None
    if path is not None and isinstance(leaves.get(path), int):
        raise ValueError(
            f"`over` names {name!r}, which is an integer and so fixed. Write it as a float, such as 2.0."
        )
    if path is None or not eqx.is_inexact_array(leaves.get(path)):
        known = [path for path, leaf in leaves.items() if eqx.is_inexact_array(leaf)]
        raise ValueError(f"`over` names {name!r}, which this {type(filter).__name__} lacks. It has {known}.")
    name, position, value = str(name), list(leaves).index(path), np.asarray(leaves[path], np.float64)
    if name in ("Q", "R", "P0") and not value.any():
        raise ValueError(
            f"`{name}` is zero, so it has no scale to tune from. Start from a small positive value."
        )
    if name in ("Q", "R", "P0") and value.ndim == 2:
        ridge = np.diag(1e-9 * np.where(np.diag(value) > 0, np.diag(value), value.max()))
        return _Knob(name, position, "definite", as_array(np.linalg.cholesky(value + ridge), name))
    positive = name in ("Q", "R", "P0") or (name != "blend" and value.ndim == 0 and value > 0)
    origin = as_array(np.where(np.isinf(value), _STAND_IN_FOR_INFINITY, value), name)
    return _Knob(name, position, "positive" if positive else "free", origin)
