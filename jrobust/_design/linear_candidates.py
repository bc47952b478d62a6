"""The recipes of the designs that are for a `LinearPlant` alone."""

import itertools
from typing import Any

import numpy as np

from .._model.linear_plant import LinearPlant
from .._study.distributions import Polytope
from .recipe import Recipe

_MOST_UNCERTAIN_ENTRIES = 4
"""The H2 design's cost grows with the corners, of which these make 16."""


def linear_hinf(plant: LinearPlant, gamma: float) -> Recipe:
    # A scenario draws Δ1 and Δ2 apart, so they are not shared.
    robust = {} if plant.uncertainty is None else {"epsilon": 1.0, "shared": False}
    return Recipe("RobustHInfFilter", {"gamma": gamma, **robust})


def corners(plant: LinearPlant, scenario: Any) -> list[dict[str, np.ndarray]]:
    """The matrices at the vertices of the scenario's `Polytope`, or else of the plant's ranges if they are few."""
    if isinstance(polytope := getattr(scenario, "params", None), Polytope):
        return [
            dict(zip(polytope.matrices, map(np.asarray, each))) for each in zip(*polytope.matrices.values())
        ]
    choices = []
    for name, ends in (plant.ranges or {}).items():
        lo, hi = (np.broadcast_to(end, plant.params[name].shape) for end in ends)
        choices += [[(name, at, lo[at]), (name, at, hi[at])] for at in map(tuple, np.argwhere(lo < hi))]
    if not 0 < len(choices) <= _MOST_UNCERTAIN_ENTRIES:
        return []
    found = []
    for corner in itertools.product(*choices):
        found.append({name: np.array(matrix) for name, matrix in plant.params.items()})
        for name, at, value in corner:
            found[-1][name][at] = value
    return found


def linear_h2(vertices: list[dict[str, np.ndarray]]) -> Recipe:
    from .._polytopic.design import robust_h2_filter

    filter = robust_h2_filter(
        [LinearPlant(*(matrices[name] for name in "ABCDL")) for matrices in vertices]
    ).filter
    return Recipe("StateSpaceFilter", {name: np.asarray(getattr(filter, name)).tolist() for name in "ABC"})
