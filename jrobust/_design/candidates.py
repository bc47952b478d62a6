"""The filters that apply to a plant, with the values that their tuning starts from."""

import dataclasses
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from .._engine.filter import Estimator, check_estimator
from .._model.abstract_plant import AbstractPlant
from .._model.arguments import as_noise_weight, as_weight, weight_matrix
from .._model.linear_plant import LinearPlant
from .._model.plant import Plant
from .._study.scenario import Scenario
from .linear_candidates import corners, linear_h2, linear_hinf
from .ranges import known_ranges, varies, widths
from .recipe import Recipe

BASELINE = "kalman"
NAMES = {
    BASELINE: "the extended Kalman filter with its full Q",
    "linear_h2": "the robust H2 filter",
    "linear_hinf": "the linear robust H∞ filter",
    "hinf": "the extended H∞ filter",
    "robust": "the extended robust filter",
    "robust_ranges": "the extended robust filter from the parameters' ranges",
    "augmented": "the extended Kalman filter that also estimates constant parameters",
    "augmented_drift": "the extended Kalman filter that also estimates drifting parameters",
    "unscented": "the unscented Kalman filter with its full Q",
    "robust_sdre": "the robust SDRE filter",
    "bank": "the bank of extended Kalman filters over the parameters' ranges",
}
"""What each is. The simplest come first, and win a tie."""

_GAMMA = 100.0
_SCALE_OF_RANGES = 0.3
"""The first ε or μ from `ranges`, and likewise for noise that stands for Δ. With `uncertainty` it is 1."""
_SHARE_ON_UNDRIVEN_STATES = 1e-3
"""Of the largest entry of `Q`. Tuning cannot grow a direction that starts at zero."""
_SHARE_OF_DIAGONAL = 1e-3
"""Added, so that noise which drives several states together may come to drive them apart."""
_LARGEST_FULL_MATRIX = 12
"""Of a larger weight only the diagonal is tuned."""
_MOST_ESTIMATED = 16
_POINTS_OF_BANK = {1: 3, 2: 2, 3: 2}
"""For each uncertain number, by how many there are. Each member costs as much as a filter of its own."""
_CHANCE_OF_SWITCH = 0.05


@dataclasses.dataclass(frozen=True)
class Candidate:
    """`make` gives a recipe, or a filter that the user added. It may take long, and may fail."""

    name: str
    description: str
    make: Callable[[], Recipe | Estimator]


def candidates(
    plant: AbstractPlant,
    data: Any,
    weights: tuple[Any, Any],
    ranges: dict[str, list[Any]],
    add: Mapping[str, Estimator] | None,
    drop: str | Sequence[str],
) -> list[Candidate]:
    """The simplest first. `data` is a scenario or a list of recordings."""
    add = {} if add is None else add
    if not isinstance(add, Mapping) or not all(isinstance(name, str) and name for name in add):
        raise TypeError("`add` must be a dict from names to filters, such as {'mine': filter}.")
    for name, filter in add.items():
        check_estimator(filter, f"add[{name!r}]")
    drop = [drop] if isinstance(drop, str) else list(drop)
    if unknown := [name for name in drop if name not in NAMES]:
        raise ValueError(f"`drop` names {unknown}, but the candidates are {', '.join(NAMES)}.")
    makers = dict(_Recipes(plant, data, *weights, ranges).that_apply())
    found = [
        Candidate(name, NAMES[name], makers[name]) for name in NAMES if name in makers and name not in drop
    ]
    if taken := [each.name for each in found if each.name in add]:
        raise ValueError(f"`add` names {taken}, which are candidates already. Rename yours, or `drop` those.")
    found += [Candidate(name, f"your {type(own).__name__}", lambda own=own: own) for name, own in add.items()]
    if not found:
        raise ValueError(
            f"`drop` leaves no candidate. Those that apply to this plant are {', '.join(makers)}."
        )
    return found


class _Recipes:
    def __init__(self, plant: AbstractPlant, data: Any, Q: Any, R: Any, ranges: dict[str, list[Any]]) -> None:
        if callable(Q) or callable(R):
            raise TypeError(
                "`Q` and `R` must be numbers. To try weights that are functions, `add` that filter."
            )
        self.plant = plant
        self.data = data
        self.ranges = ranges
        self.widths = widths(plant, ranges)
        self.Q = np.asarray(
            weight_matrix(as_weight(Q, "Q", plant.n_disturbances), plant.n_disturbances), float
        )
        self.R = np.asarray(weight_matrix(as_noise_weight(R, plant.n_outputs), plant.n_outputs), float)
        if self.Q.size and not self.Q.any():
            raise ValueError(
                "`Q` is zero, so it has no scale to tune from. Start from a small positive value."
            )

    def that_apply(self) -> Iterator[tuple[str, Callable[[], Recipe]]]:
        plant = self.plant
        yield BASELINE, lambda: self._with_full_Q("ExtendedKalmanFilter")
        yield "unscented", lambda: self._with_full_Q("UnscentedKalmanFilter")
        if isinstance(plant, LinearPlant) and plant.dt is None:
            yield "linear_hinf", lambda: linear_hinf(plant, _GAMMA)
            if not plant.n_inputs and (vertices := corners(plant, self.data)):
                yield "linear_h2", lambda: linear_h2(vertices)
        elif not self.ranges:
            yield "hinf", self._hinf
        if plant.uncertainty is not None or self.ranges:
            from_ranges = plant.uncertainty is None
            yield "robust", lambda: self._robust("ExtendedRobustFilter", "epsilon", from_ranges)
            if plant.space is None:
                yield "robust_sdre", lambda: self._robust("RobustSDREFilter", "mu", from_ranges)
        if plant.uncertainty is not None and self.ranges and isinstance(plant, Plant):
            yield "robust_ranges", lambda: self._robust("ExtendedRobustFilter", "epsilon", True)
        drifts = any(varies(name, self.data) for name in self.ranges)
        if 0 < len(self.widths) <= _MOST_ESTIMATED:
            if not drifts:
                yield "augmented", lambda: self._augmented(drift=False)
            if drifts or not isinstance(self.data, Scenario):
                yield "augmented_drift", lambda: self._augmented(drift=True)
        if np.count_nonzero(self.widths) in _POINTS_OF_BANK:
            yield "bank", lambda: self._bank(interacts=drifts and self.data.sample_period is not None)

    def _weights(self, further_noise: Any = ()) -> dict[str, Any]:
        """In the coordinates of the plant's own `G`. A diagonal weight stays diagonal."""
        Q = np.diag(np.concatenate([np.zeros(len(self.Q)), further_noise]))
        Q[: len(self.Q), : len(self.Q)] = self.Q
        return {"Q": _compact(Q), "R": _compact(self.R)}

    def _with_full_Q(self, family: str) -> Recipe:
        Q = self.Q
        changes = {}
        G = getattr(self.plant, "G", None)
        if G is not None and not callable(G) and len(G) == self.plant.n_errors:
            G = np.asarray(G)
            Q = G @ Q @ G.T
            changes["noise_on_every_state"] = {}
        floor = np.where(
            np.diag(Q) > 0, _SHARE_OF_DIAGONAL * np.diag(Q), _SHARE_ON_UNDRIVEN_STATES * Q.max(initial=0)
        )
        full = lambda matrix: (matrix if len(matrix) <= _LARGEST_FULL_MATRIX else np.diag(matrix)).tolist()
        return Recipe(family, {"Q": full(Q + np.diag(floor)), "R": full(self.R)}, changes)

    def _with_ranges(self) -> dict[str, dict[str, Any]]:
        has_them = self.plant.uses_ranges and self.ranges == known_ranges(self.plant, None)
        return {} if has_them or not isinstance(self.plant, Plant) else {"ranges": {"ranges": self.ranges}}

    def _hinf(self) -> Recipe:
        n_entries = 0
        if isinstance(self.plant, Plant) and self.plant.space is None:
            n_entries = self.plant.E1_at(*self.plant.origin()).shape[1] * self.plant.delta_shape[1]
        weights = self._weights(np.full(n_entries, _SCALE_OF_RANGES**2))
        return Recipe(
            "ExtendedHInfFilter", weights | {"gamma": _GAMMA}, {"noise_from_N": {}} if n_entries else {}
        )

    def _robust(self, family: str, scale: str, from_ranges: bool) -> Recipe:
        arguments = self._weights() | {"gamma": _GAMMA}
        if from_ranges:
            return Recipe(family, arguments | {scale: _SCALE_OF_RANGES}, self._with_ranges())
        # The bias serves the papers' proofs, and costs accuracy away from N = 0.
        return Recipe(family, arguments | {scale: 1.0, "bias": False})

    def _augmented(self, drift: bool) -> Recipe:
        # A parameter first wanders over its range in about the length of a run.
        intensities = self.widths**2 / 12 * (self.plant.dt or 1) / self._duration() if drift else ()
        changes = self._with_ranges() | {"augment": {"names": list(self.ranges), "drift": drift}}
        return Recipe("ExtendedKalmanFilter", self._weights(intensities), changes)

    def _bank(self, interacts: bool) -> Recipe:
        n_uncertain = int(np.count_nonzero(self.widths))
        bank: dict[str, Any] = {"points": _POINTS_OF_BANK[n_uncertain]}
        if interacts:
            size = bank["points"] ** n_uncertain
            bank["transition"] = ((1 - _CHANCE_OF_SWITCH) * np.eye(size) + _CHANCE_OF_SWITCH / size).tolist()
        return Recipe("ExtendedKalmanFilter", self._weights(), self._with_ranges(), bank)

    def _duration(self) -> float:
        if isinstance(self.data, Scenario):
            return self.data.t1
        return max(float(np.ptp(np.asarray(each.record.ts))) for each in self.data)


def _compact(matrix: np.ndarray) -> list[Any]:
    diagonal = np.diag(matrix)
    return (diagonal if np.array_equal(matrix, np.diag(diagonal)) else matrix).tolist()
