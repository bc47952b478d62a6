"""Check the members of a bank, or make them from a plant's ranges."""

import itertools
from typing import Any

import equinox as eqx
import numpy as np
from jaxtyping import Array, Float

from .._engine.riccati import AbstractRiccatiFilter
from .._model.abstract_plant import AbstractPlant
from .._model.arguments import as_array, as_count, as_shaped
from .._model.augment import prior_of
from .._model.ranges import as_ranges
from .._results import is_traced

MOST_MEMBERS = 32
"""Of a grid. Each member is compiled for itself."""


def as_members(filters: Any) -> tuple[AbstractRiccatiFilter, ...]:
    if not isinstance(filters, list | tuple) or not filters:
        raise TypeError("`filters` must be a list of one or more filters. See also `FilterBank.from_ranges`.")
    for i, member in enumerate(filters):
        if not isinstance(member, AbstractRiccatiFilter):
            raise TypeError(
                f"`filters[{i}]` is a {type(member).__name__}, which gives a bank no likelihood of its own. Use "
                "Kalman, H∞, robust or SDRE filters."
            )
        first, own = _shape_of(filters[0].plant), _shape_of(member.plant)
        for name in first:
            if own[name] != first[name]:
                raise ValueError(
                    f"The plants of a bank must agree, but those of filters 0 and {i} differ in {name}."
                )
    _check_same_states(filters)
    return tuple(filters)


def _check_same_states(filters: Any) -> None:
    orders = {member.plant.state_names for member in filters}
    if len(orders) > len(set(map(frozenset, orders))):
        raise ValueError(
            f"The plants of a bank must have their states in one order, but they have {sorted(orders)}."
        )
    first, *priors = (prior_of(member.plant) for member in filters)
    if not is_traced(first, priors) and not all(eqx.tree_equal(first, prior) for prior in priors):
        raise ValueError(
            "A bank's members start from one `x0` and `P0`, but `augment` gave these different priors. Give them "
            "the same `params` and `ranges`, or use `FilterBank.from_ranges` on the plant without `augment`."
        )


def _shape_of(plant: AbstractPlant) -> dict[str, Any]:
    return {
        "the number of states": plant.n_states,
        "the number of inputs": plant.n_inputs,
        "the number of outputs": plant.n_outputs,
        "`dt`": plant.dt,
        "their angles": (plant.angle_states, plant.angle_outputs),
        "their quaternions": plant.space,
    }


def as_transition(transition: Any, count: int) -> Float[Array, "members members"]:
    matrix = as_shaped(transition, "transition", (count, count))
    if is_traced(matrix):
        return matrix
    sums = np.asarray(matrix).sum(1)
    if np.asarray(matrix).min() < 0 or not np.allclose(sums, 1, atol=1e-6):
        hint = " Transpose it." if np.allclose(np.asarray(matrix).sum(0), 1) else ""
        raise ValueError(
            f"Each row of `transition` must be probabilities that sum to 1. The sums are {sums}.{hint}"
        )
    return matrix


def members_over_ranges(filter: Any, points: int) -> list[AbstractRiccatiFilter]:
    plant = as_members([filter])[0].plant
    if plant.ranges is None:
        raise ValueError(
            "The filter's plant has no `ranges` to spread a bank over. Give it some, or list the filters."
        )
    points = as_count(points, "points", 2)
    ends = {
        name: np.array(np.broadcast_arrays(*pair, plant.params[name])[:2], float)
        for name, pair in plant.ranges.items()
    }
    entries = [
        (name, i) for name, (lo, hi) in ends.items() for i in np.ndindex(np.shape(lo)) if hi[i] > lo[i]
    ]
    if points ** len(entries) > MOST_MEMBERS:
        raise ValueError(
            f"{points} points for each of {len(entries)} parameters make more than {MOST_MEMBERS} filters. Lower "
            "`points`, keep fewer `ranges`, or use `augment`."
        )

    def member(cell: tuple[int, ...]) -> AbstractRiccatiFilter:
        narrowed = {name: pair.copy() for name, pair in ends.items()}
        for (name, i), k in zip(entries, cell):
            lo, hi = ends[name][:, *i]
            narrowed[name][:, *i] = np.linspace(lo, hi, points + 1)[k : k + 2]
        middles = {name: as_array(pair.mean(0), name) for name, pair in narrowed.items()}
        ranges, params = as_ranges(
            {name: tuple(pair) for name, pair in narrowed.items()}, plant.params | middles
        )
        return eqx.tree_at(
            lambda filter: (filter.plant.params, filter.plant.ranges), filter, (params, ranges)
        )

    return [member(cell) for cell in itertools.product(range(points), repeat=len(entries))]
