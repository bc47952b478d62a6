"""The vertices of the polytope that a box of parameters spans."""

import itertools
from collections.abc import Callable, Mapping, Sequence

import numpy as np
from jaxtyping import Float

from .._model.linear_plant import LinearPlant
from .plants import Plants, check_vertex_count, stack_vertices

Interval = Sequence[float]


def interval_vertices(
    build: Callable[..., LinearPlant], intervals: Mapping[str, Interval] | Sequence[Interval]
) -> list[LinearPlant]:
    """The plants at the corners of a box of parameters.

    The corners enclose every plant of the box when each matrix entry is multi-affine: affine in each
    parameter while the others are held. `a * b` qualifies; `a**2` and `1 / a` do not. This is tested at
    points inside the box.

    Args:
        build: Makes a `LinearPlant` from the parameters.
        intervals: A `(low, high)` pair for each parameter. A dict is passed to `build` by keyword, and a
            list by position. A parameter with `low == high` adds no vertices.

    Returns:
        One plant for each corner. The last parameter changes fastest.

    Raises:
        ValueError: If `build` is not multi-affine, or there would be more than 256 vertices.
    """
    by_name = isinstance(intervals, Mapping)
    named = dict(intervals.items() if isinstance(intervals, Mapping) else enumerate(intervals))
    ends = [_ends(name, interval) for name, interval in named.items()]
    check_vertex_count(2 ** sum(len(pair) == 2 for pair in ends))

    def plant_at(values: Sequence[float]) -> LinearPlant:
        return build(**dict(zip(map(str, named), values))) if by_name else build(*values)

    vertices = [plant_at(corner) for corner in itertools.product(*ends)]
    corners = stack_vertices(vertices)
    rounding = 64 * float(np.finfo(vertices[0].A.dtype).eps)
    for fractions in np.random.default_rng(0).uniform(size=(16, len(ends))):
        shares = [[1 - f, f] if len(pair) == 2 else [1.0] for f, pair in zip(fractions, ends)]
        values = [float(np.dot(share, pair)) for share, pair in zip(shares, ends)]
        weights = np.array([np.prod(corner) for corner in itertools.product(*shares)])
        if entry := _first_curved_entry(corners, weights, stack_vertices([plant_at(values)]), rounding):
            where = ", ".join(f"{name}: {value:.4g}" for name, value in zip(named, values))
            raise ValueError(
                f"build is not multi-affine, so the corners need not enclose its plants: at {{{where}}}, "
                f"{entry} differs from the interpolation of the corners. Give each nonlinear term, such as "
                "1 / mass or omega**2, an interval of its own."
            )
    return vertices


def _ends(name: object, interval: Interval) -> list[float]:
    pair = np.asarray(interval, dtype=np.float64)
    if pair.shape != (2,) or not np.isfinite(pair).all() or pair[0] > pair[1]:
        raise ValueError(f"Interval {name!r} is {interval!r}. Give a finite (low, high) with low <= high.")
    return np.unique(pair).tolist()


def _first_curved_entry(
    corners: Plants, weights: Float[np.ndarray, " vertices"], inside: Plants, rounding: float
) -> str | None:
    for name, at_corners, expected, (actual,) in zip(Plants._fields, corners, corners.at(weights), inside):
        size = np.abs(at_corners).max(axis=0)
        # The second term lets through an entry that is zero apart from rounding.
        curved = np.argwhere(np.abs(actual - expected) > rounding * size + 1e-15 * size.max())
        if len(curved):
            return f"{name}[{curved[0, 0]}, {curved[0, 1]}]"
    return None
