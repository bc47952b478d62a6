"""A state of which some parts lie on manifolds. Errors and `P` are in tangent coordinates, of which there are fewer."""

import dataclasses
import functools
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import block_diag
from jaxtyping import Array, Float

from .._results import is_traced
from .arguments import float_type
from .quaternions import UnitQuaternions

Point = Float[Array, " n"]
Tangent = Float[Array, " k"]


class Manifold(Protocol):
    """It must be hashable, as a frozen dataclass is. `bases(x)` is optional, and spares the autodiff."""

    @property
    def origin(self) -> Sequence[float]: ...

    def project(self, x: Point, /) -> Point:
        """The nearest point on it."""
        ...

    def plus(self, x: Point, d: Tangent, /) -> Point: ...

    def minus(self, x: Point, base: Point, /) -> Tangent:
        """The `d` with `plus(base, d) = x`."""
        ...


class Part(NamedTuple):
    positions: tuple[int, ...]
    manifold: Manifold
    dimension: int

    def of(self, x: Any) -> Any:
        return x[np.array(self.positions)]

    def bases(self, x: Point) -> tuple[Array, Array]:
        if (closed_form := getattr(self.manifold, "bases", None)) is not None:
            return closed_form(x)
        basis = jax.jacfwd(self.manifold.plus, 1)(x, jnp.zeros(self.dimension))
        return basis, jax.jacfwd(self.manifold.minus)(x, x)


@dataclasses.dataclass(frozen=True)
class Space:
    """The tangent coordinates of each part stand where its first state does."""

    n: int
    parts: tuple[Part, ...]

    @functools.cached_property
    def plain(self) -> np.ndarray:
        """The states that lie on no manifold."""
        return np.setdiff1d(np.arange(self.n), [i for part in self.parts for i in part.positions])

    @functools.cached_property
    def _state_order(self) -> np.ndarray:
        """Takes the plain states, followed by each part, to their places. `_tangent_order` does so for errors."""
        return np.argsort(np.concatenate([self.plain, *(part.positions for part in self.parts)]))

    @functools.cached_property
    def _tangent_order(self) -> np.ndarray:
        places = [[min(part.positions)] * part.dimension for part in self.parts]
        return np.argsort(np.concatenate([self.plain, *places]), kind="stable")

    @functools.cached_property
    def tangent_positions(self) -> list[np.ndarray]:
        """Those of the plain states, and then those of each part."""
        ends = np.cumsum([len(self.plain), *(part.dimension for part in self.parts)])
        return np.split(np.argsort(self._tangent_order), ends[:-1])

    @property
    def dimension(self) -> int:
        return len(self._tangent_order)

    @property
    def origin(self) -> Float[np.ndarray, " n"]:
        pieces = np.zeros(len(self.plain)), *(part.manifold.origin for part in self.parts)
        return np.concatenate(pieces).astype(float_type())[self._state_order]

    def error_names(self, names: Sequence[str]) -> tuple[str, ...]:
        """A part's coordinates take the names of its last states, as `d_qx`, `d_qy` and `d_qz`."""
        labels = [names[i] for i in self.plain]
        labels += [f"d_{names[i]}" for part in self.parts for i in part.positions[-part.dimension :]]
        return tuple(labels[i] for i in self._tangent_order)

    def check(self, x: Any, name: str) -> None:
        """A quaternion of any other norm is scaled, but one of zeros stands for no attitude."""
        for part in () if is_traced(x) else self.parts:
            if part.manifold == UnitQuaternions() and not part.of(np.asarray(x)).any():
                raise ValueError(f"`{name}` has a quaternion of zeros. For no rotation, write (1, 0, 0, 0).")

    def project(self, x: Point) -> Point:
        return self._point(x[self.plain], [part.manifold.project(part.of(x)) for part in self.parts])

    def plus(self, x: Point, d: Tangent) -> Point:
        plain, *others = (d[positions] for positions in self.tangent_positions)
        moved = [part.manifold.plus(part.of(x), step) for part, step in zip(self.parts, others)]
        return self._point(x[self.plain] + plain, moved)

    def minus(self, x: Point, base: Point) -> Tangent:
        steps = [part.manifold.minus(part.of(x), part.of(base)) for part in self.parts]
        return self._tangent((x - base)[self.plain], steps)

    def bases(self, x: Point) -> tuple[Float[Array, "n k"], Float[Array, "k n"]]:
        """The slope of `plus(x, d)` in `d`, and its left inverse, the slope of `minus(y, x)` in `y`."""
        identity = jnp.eye(len(self.plain))
        blocks = [(identity, identity), *(part.bases(part.of(x)) for part in self.parts)]
        basis, cobasis = (block_diag(*column) for column in zip(*blocks))
        return basis[self._state_order][:, self._tangent_order], cobasis[self._tangent_order][
            :, self._state_order
        ]

    def for_states(self, sizes: Tangent, on_manifolds: float) -> Point:
        """One size for each state, from one for each error."""
        fills = [jnp.full(len(part.positions), on_manifolds) for part in self.parts]
        return self._point(sizes[self.tangent_positions[0]], fills)

    def for_errors(self, sizes: Point, on_manifolds: float) -> Tangent:
        return self._tangent(
            sizes[self.plain], [jnp.full(part.dimension, on_manifolds) for part in self.parts]
        )

    def least_for_errors(self, values: Point) -> Tangent:
        """For each error, the least value among the states that it depends on."""
        return self._tangent(
            values[self.plain], [jnp.full(part.dimension, part.of(values).min()) for part in self.parts]
        )

    def _point(self, plain: Array, parts: list[Array]) -> Point:
        return jnp.concatenate([plain, *parts])[self._state_order]

    def _tangent(self, plain: Array, parts: list[Array]) -> Tangent:
        return jnp.concatenate([plain, *parts])[self._tangent_order]


def as_space(
    n: int, quaternions: Any, manifolds: Any, positions_of: Callable[[Any, str], tuple[int, ...]]
) -> Space | None:
    if not isinstance(manifolds or {}, Mapping):
        raise TypeError("`manifolds` must be a dict from tuples of states to manifolds.")
    groups = list(quaternions or ())
    if any(np.ndim(group) != 1 or len(group) != 4 for group in groups):
        raise ValueError(
            "`quaternions` must be a list with four states for each quaternion, scalar first, such as "
            f"[('qw', 'qx', 'qy', 'qz')], but it is {quaternions!r}."
        )
    parts = [Part(positions_of(group, "quaternions"), UnitQuaternions(), 3) for group in groups]
    parts += [_as_part(positions_of(group, "manifolds"), each) for group, each in (manifolds or {}).items()]
    taken = [i for part in parts for i in part.positions]
    if len(set(taken)) < len(taken):
        raise ValueError("A state appears twice among `quaternions` and `manifolds`. Give each one once.")
    return Space(n, tuple(sorted(parts, key=lambda part: part.positions))) if parts else None


def space_arguments(space: Space | None) -> dict[str, Any]:
    """Those of a `Plant` that give this space."""
    parts = {part.positions: part.manifold for part in (() if space is None else space.parts)}
    quaternions = [positions for positions, manifold in parts.items() if manifold == UnitQuaternions()]
    return {"quaternions": quaternions, "manifolds": {p: m for p, m in parts.items() if p not in quaternions}}


def _as_part(positions: tuple[int, ...], manifold: Any) -> Part:
    lacking = [name for name in ("origin", "project", "plus", "minus") if not hasattr(manifold, name)]
    if lacking:
        raise TypeError(
            f"A manifold needs `origin`, `project`, `plus` and `minus`, but this lacks {lacking}."
        )
    if len(manifold.origin) != len(positions):
        raise ValueError(
            f"`manifolds` gives {len(positions)} states to one whose origin has {len(manifold.origin)}."
        )
    point = jax.ShapeDtypeStruct((len(positions),), float_type())
    (dimension,) = jax.eval_shape(manifold.minus, point, point).shape
    if not 0 < dimension < len(positions):
        raise ValueError(
            "A manifold must have fewer coordinates than states. For an angle, use `angle_states`."
        )
    return Part(positions, manifold, dimension)
