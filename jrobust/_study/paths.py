"""One drawn function of time. What it holds between jumps is read once an interval, apart from the rest."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._model.abstract_plant import Time
from .._model.matrices import evaluate
from .distributions import AbstractDistribution, fitted
from .randomness import Randomness, Shape


class AbstractPath(eqx.Module):
    def hold(self, t: Time) -> Any:
        """What stays constant over the interval that has `t` well inside it."""
        return None

    def at(self, t: Time, held: Any) -> Float[Array, "..."]:
        return held

    @property
    def is_stored(self) -> bool:
        """Whether `hold` reads a table, and so is better called for all intervals at once."""
        return False


class ConstantPath(AbstractPath):
    value: Float[Array, "..."]

    def at(self, t: Time, held: None) -> Array:
        return self.value


class ZeroPath(AbstractPath):
    shape: Shape = eqx.field(static=True)

    def at(self, t: Time, held: None) -> Array:
        return jnp.zeros(self.shape)


class FunctionPath(AbstractPath):
    function: Callable[[Time], Any]
    name: str = eqx.field(static=True)
    shape: Shape = eqx.field(static=True)

    def at(self, t: Time, held: None) -> Array:
        return fitted(evaluate(self.function, t), self.name, self.shape)


class SinusoidPath(AbstractPath):
    amplitude: Float[Array, "..."]
    frequency: Float[Array, "..."]
    phase: Float[Array, "..."]
    center: Float[Array, "..."] | None

    def at(self, t: Time, held: None) -> Array:
        wave = self.amplitude * jnp.sin(self.frequency * t + self.phase)
        return wave if self.center is None else self.center + wave


def _slot(t: Time, period: float) -> Array:
    return jnp.floor(t / period).astype(jnp.int32)


class RedrawnPath(AbstractPath):
    distribution: AbstractDistribution
    random: Randomness
    period: float = eqx.field(static=True)
    name: str = eqx.field(static=True)
    shape: Shape = eqx.field(static=True)

    def hold(self, t: Time) -> Array:
        return self.distribution.sample(self.random.at(_slot(t, self.period) + 1), self.name, self.shape)


class TablePath(AbstractPath):
    values: Float[Array, "slots ..."]
    period: float = eqx.field(static=True)

    def hold(self, t: Time) -> Array:
        return self.values[jnp.clip(_slot(t, self.period), 0, len(self.values) - 1)]

    @property
    def is_stored(self) -> bool:
        return True


def without_tables(paths: dict[str, AbstractPath]) -> dict[str, AbstractPath]:
    """For a run that has read them already."""
    is_table = lambda node: isinstance(node, TablePath)
    emptied = lambda node: TablePath(jnp.zeros(0), node.period) if is_table(node) else node
    return jax.tree.map(emptied, paths, is_leaf=is_table)


class ScaledPath(AbstractPath):
    """A path times a scalar, a vector of factors or a matrix."""

    path: AbstractPath
    factor: Float[Array, "..."]

    def hold(self, t: Time) -> Any:
        return self.path.hold(t)

    def at(self, t: Time, held: Any) -> Array:
        value = self.path.at(t, held)
        return self.factor @ value if self.factor.ndim == 2 else self.factor * value

    @property
    def is_stored(self) -> bool:
        return self.path.is_stored
