"""Limits on the states, outside which the model is never called."""

import dataclasses
import math
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from .._results import is_traced
from .arguments import as_array, float_type
from .matrices import evaluate


@dataclasses.dataclass(frozen=True)
class StateBounds(Mapping[int, tuple[float, float]]):
    """`(lo, hi)` by the position of a state. A missing end is infinite."""

    pairs: tuple[tuple[int, tuple[float, float]], ...]

    def __getitem__(self, position: int) -> tuple[float, float]:
        return dict(self.pairs)[position]

    def __iter__(self) -> Iterator[int]:
        return iter(dict(self.pairs))

    def __len__(self) -> int:
        return len(self.pairs)

    def ends(self, n: int) -> tuple[Float[np.ndarray, " n"], Float[np.ndarray, " n"]]:
        lo, hi = np.array([self.get(i, (-math.inf, math.inf)) for i in range(n)], float_type()).T
        return lo, hi

    def clip(self, x: Float[Array, "... n"]) -> Float[Array, "... n"]:
        lo, hi = (np.broadcast_to(end, x.shape) for end in self.ends(x.shape[-1]))
        return jnp.where(x < lo, lo, jnp.where(x > hi, hi, x))

    def inward(self, x: Float[Array, " n"], rate: Float[Array, " n"]) -> Float[Array, " n"]:
        """The rate, without what would carry a state through its bound."""
        lo, hi = self.ends(len(x))
        return jnp.where((x <= lo) & (rate < 0) | (x >= hi) & (rate > 0), 0, rate)

    def around(self, function: Callable[..., Any]) -> Callable[..., Any]:
        """`function(t, x, u, params)` at the nearest state inside, with its slope from the inside.

        Where that slope is infinite, as for `sqrt(level)` in an empty tank, it counts as zero.
        """

        def confined(t: Any, x: Array, u: Any, params: Any) -> Any:
            lo, hi = self.ends(len(x))
            fixed = lax.stop_gradient(x)
            inside = self.clip(fixed)
            direction = (inside == lo).astype(x.dtype) - (inside == hi)
            slope = jax.jvp(lambda x: evaluate(function, t, x, u, params), (inside,), (direction,))[1]
            is_singular = (direction != 0) & ~jnp.isfinite(slope).all()
            info = jnp.finfo(x.dtype)
            just_inside = inside + direction * (info.eps * jnp.abs(inside) + info.tiny**0.5)
            return function(t, jnp.where(is_singular, just_inside, inside + (x - fixed)), u, params)

        return confined

    def check(self, x: Any, name: str, state_names: tuple[str, ...]) -> None:
        if is_traced(x):
            return
        for i, value in enumerate(np.asarray(x)):
            lo, hi = (end[i] for end in self.ends(len(x)))
            if not lo <= value <= hi:
                raise ValueError(
                    f"`{name}` has {state_names[i]} = {value:g}, outside its `bounds` of {lo:g} to {hi:g}. "
                    "Start inside them."
                )


def as_bounds(bounds: Any, position_of: Callable[[Any], int]) -> StateBounds | None:
    if bounds is None:
        return None
    if not isinstance(bounds, Mapping):
        raise TypeError("`bounds` must be a dict from states to pairs, such as {'level': (0, None)}.")
    pairs = {position_of(state): _as_pair(pair, f"bounds[{state!r}]") for state, pair in bounds.items()}
    if len(pairs) < len(bounds):
        raise ValueError("`bounds` gives a state twice, by its name and by its position. Keep one.")
    return StateBounds(tuple(sorted(pairs.items()))) if pairs else None


def _as_pair(pair: Any, name: str) -> tuple[float, float]:
    if is_traced(pair):
        raise TypeError(f"`{name}` is compiled in, so it cannot be traced. Pass Python numbers.")
    if not isinstance(pair, tuple | list | np.ndarray | jax.Array) or np.shape(pair) != (2,):
        raise ValueError(f"`{name}` must be a pair (lo, hi), with None for no limit, but it is {pair!r}.")
    ends = [default if end is None else end for end, default in zip(pair, (-math.inf, math.inf))]
    as_array(ends, name, finite=False)
    lo, hi = map(float, ends)
    if not lo < hi:
        raise ValueError(f"`{name}` must have lo below hi, but it is {pair!r}.")
    return lo, hi
