"""Distributions of values that are constant over a run."""

import abc
import math
from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._model.arguments import as_array, as_positive, check_shape
from .._model.linear_plant import LinearPlant
from .._model.matrices import evaluate
from .._results import is_traced
from .randomness import Randomness, Shape


def fitted(value: Array, name: str, shape: Shape) -> Array:
    """`value` in `shape`. Axes of length one may be left out, since that leaves nothing to guess."""
    if value.ndim < len(shape) and [n for n in value.shape if n != 1] == [n for n in shape if n != 1]:
        return value.reshape(shape)
    check_shape(value.shape, name, shape)
    return value


def _per_entry(value: Array, name: str, shape: Shape) -> Array:
    return value if value.ndim == 0 else fitted(value, name, shape)


class AbstractDistribution(eqx.Module):
    @abc.abstractmethod
    def sample(self, random: Randomness, name: str, shape: Shape) -> Any:
        """One value of `shape`, for the field called `name`."""


class AbstractBounded(AbstractDistribution):
    """A distribution on a bounded convex set, over which `worst_case` can search.

    A point of the set is described by coordinates of order one.
    """

    @abc.abstractmethod
    def coordinates(self, random: Randomness, shape: Shape) -> Array: ...

    @abc.abstractmethod
    def value(self, coordinates: Array, name: str, shape: Shape) -> Any: ...

    @abc.abstractmethod
    def project(self, coordinates: Array) -> Array:
        """The nearest coordinates that are in the set."""

    def centre(self, coordinates: Array) -> Array:
        """The coordinates of the point about which `margin` scales the set, in the shape of the given ones."""
        return jnp.zeros_like(coordinates)

    def sample(self, random: Randomness, name: str, shape: Shape) -> Any:
        return self.value(self.coordinates(random, shape), name, shape)


class Uniform(AbstractBounded):
    """Independent entries, each uniform between `lo` and `hi`. Both are scalars or have the field's shape."""

    lo: Float[Array, "..."]
    hi: Float[Array, "..."]

    def __init__(self, lo: Any, hi: Any) -> None:
        self.lo, self.hi = as_array(lo, "lo"), as_array(hi, "hi")
        if self.lo.ndim and self.hi.ndim:
            check_shape(self.hi.shape, "hi", self.lo.shape)
        if not is_traced(self.lo, self.hi) and (np.asarray(self.lo) > np.asarray(self.hi)).any():
            raise ValueError(f"`lo` must not exceed `hi`, but they are {lo} and {hi}. Swap them.")

    def coordinates(self, random: Randomness, shape: Shape) -> Array:
        return 2 * random.uniform(shape) - 1

    def value(self, coordinates: Array, name: str, shape: Shape) -> Array:
        lo, hi = _per_entry(self.lo, name, shape), _per_entry(self.hi, name, shape)
        return (lo + hi) / 2 + (hi - lo) / 2 * coordinates

    def project(self, coordinates: Array) -> Array:
        return jnp.clip(coordinates, -1, 1)


class Normal(AbstractDistribution):
    """Independent Gaussian entries. `mean` and `std` are scalars or have the field's shape."""

    mean: Float[Array, "..."]
    std: Float[Array, "..."]

    def __init__(self, mean: Any = 0.0, std: Any = 1.0) -> None:
        self.mean, self.std = as_array(mean, "mean"), as_array(std, "std")
        if not is_traced(self.std) and (np.asarray(self.std) < 0).any():
            raise ValueError(f"`std` must not be negative, but it is {std}.")

    def sample(self, random: Randomness, name: str, shape: Shape) -> Array:
        return _per_entry(self.mean, name, shape) + _per_entry(self.std, name, shape) * random.normal(shape)


class Ball(AbstractBounded):
    """Within `radius` of `center`: in the Euclidean norm for a vector, and the spectral norm for a matrix.

    `Ball()` is the admissible set of Δ. A vector is uniform in the ball. A matrix has a Gaussian direction
    and the same law of radius. With `edge=True` the norm is exactly `radius`.
    """

    radius: Float[Array, ""]
    center: Float[Array, "..."]
    edge: bool = eqx.field(static=True)

    def __init__(self, radius: Any = 1.0, *, center: Any = 0.0, edge: bool = False) -> None:
        self.radius, self.center, self.edge = as_positive(radius, "radius"), as_array(center, "center"), edge

    def coordinates(self, random: Randomness, shape: Shape) -> Array:
        direction = random.normal(shape)
        norm = _spectral_norm(direction) if _is_matrix(direction) else jnp.sqrt(jnp.sum(direction**2))
        radius = 1 if self.edge else random.stream("radius").uniform(()) ** (1 / math.prod(shape))
        return direction * radius / norm

    def value(self, coordinates: Array, name: str, shape: Shape) -> Array:
        return _per_entry(self.center, name, shape) + self.radius * coordinates

    def project(self, coordinates: Array) -> Array:
        if not _is_matrix(coordinates):
            return coordinates / jnp.maximum(jnp.sqrt(jnp.sum(coordinates**2)), 1)
        U, singular_values, V = jnp.linalg.svd(coordinates, full_matrices=False)
        return U @ (jnp.minimum(singular_values, 1)[:, None] * V)


def _spectral_norm(M: Float[Array, "p q"]) -> Float[Array, ""]:
    """By squaring `M'M` until only its largest eigenvalue is left. An SVD would take a study off native code."""
    gram = M.T @ M if M.shape[1] <= M.shape[0] else M @ M.T

    def squared(_: Array, power: Array) -> Array:
        square = power @ power
        return square / jnp.trace(square)

    with jax.default_matmul_precision("highest"):
        projector = jax.lax.fori_loop(0, jnp.finfo(M.dtype).nmant, squared, gram / jnp.trace(gram))
    return jnp.sqrt(jnp.sum(projector * gram))


def _is_matrix(array: Array) -> bool:
    return array.ndim == 2 and min(array.shape) > 1


class Along(AbstractBounded):
    """`direction` times one number that is uniform between `lo` and `hi`: a structured Δ such as `δ I`."""

    direction: Float[Array, "..."]
    size: Uniform

    def __init__(self, direction: Any, lo: Any = -1.0, hi: Any = 1.0) -> None:
        self.direction, self.size = as_array(direction, "direction"), Uniform(lo, hi)

    def coordinates(self, random: Randomness, shape: Shape) -> Array:
        return self.size.coordinates(random, ())

    def value(self, coordinates: Array, name: str, shape: Shape) -> Array:
        return self.size.value(coordinates, name, ()) * fitted(self.direction, name, shape)

    def project(self, coordinates: Array) -> Array:
        return self.size.project(coordinates)


class Polytope(AbstractBounded):
    """For a scenario's `params`: a convex combination of `LinearPlant` vertices, with uniform weights."""

    matrices: dict[str, Float[Array, "vertices rows columns"]]

    def __init__(self, vertices: Sequence[LinearPlant]) -> None:
        if not len(vertices) or not all(isinstance(vertex, LinearPlant) for vertex in vertices):
            raise TypeError("`vertices` must be a list of one or more `LinearPlant`s.")
        for i, vertex in enumerate(vertices):
            for name, matrix in vertex.params.items():
                check_shape(matrix.shape, f"vertices[{i}].{name}", vertices[0].params[name].shape)
        self.matrices = jax.tree.map(lambda *each: jnp.stack(each), *(vertex.params for vertex in vertices))

    def coordinates(self, random: Randomness, shape: Shape) -> Array:
        weights = -jnp.log(random.uniform((len(self.matrices["A"]),))) + 1e-30
        return weights / weights.sum()

    def value(self, coordinates: Array, name: str, shape: Shape) -> dict[str, Array]:
        return {name: jnp.tensordot(coordinates, each, 1) for name, each in self.matrices.items()}

    def project(self, coordinates: Array) -> Array:
        from optax.projections import projection_simplex

        return projection_simplex(coordinates)

    def centre(self, coordinates: Array) -> Array:
        return jnp.full_like(coordinates, 1 / len(coordinates))


class Drawn(AbstractDistribution):
    """Any distribution: `function(key)` returns the value, or for `params` a dict of entries drawn jointly."""

    function: Callable[[Any], Any]

    def sample(self, random: Randomness, name: str, shape: Shape) -> Any:
        if name == "params":
            return self.function(random.key())
        return fitted(evaluate(self.function, random.key()), name, shape)


def sample(field: Any, random: Randomness, name: str, shape: Shape) -> Array:
    """A draw of a field that is None, a value or a distribution."""
    if field is None:
        return jnp.zeros(shape)
    return (
        field.sample(random, name, shape)
        if isinstance(field, AbstractDistribution)
        else fitted(field, name, shape)
    )
