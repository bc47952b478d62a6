"""For which γ and ε (or μ) a filter exists, found by running many candidates side by side."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any, Unpack

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from .._engine.filter import Estimator, check_estimator
from .._engine.integrator import SolverOptions, make_integrator
from .._linear.base import AbstractRobustHInf
from .._linear.design import steady_least_gamma
from .._model.arguments import Weight, as_count, as_shaped, with_array_leaves
from .._model.ranges import scaled_ranges
from .._results import RESULT_NAMES, RESULTS, EstimationError
from .._study.scenario import Scenario
from .batches import Evaluator, Scores
from .knobs import AbstractFamily
from .objective import make_objective
from .recorded import Recording
from .settings import scale_fields, with_values

_GAMMAS, _SCALES = np.geomspace(1e-6, 1e9, 16), np.geomspace(1e-4, 1e4, 49)
_RESOLUTION = 1e-4


class InfeasibleError(EstimationError):
    """No filter exists. `uncertainty_factor` is how far the uncertainty must shrink for one to, or None."""

    def __init__(
        self, message: str, uncertainty_factor: float | None = None, result: Any = RESULTS.riccati_escape
    ) -> None:
        super().__init__(message, result)
        self.uncertainty_factor = uncertainty_factor


@dataclasses.dataclass(frozen=True)
class FeasibleRegion:
    """A grid of filters, with a row for each of `scales` and a column for each of `gammas`.

    Attributes:
        scale_name: `"epsilon"` or `"mu"`.
        feasible: Whether the filter ran on every draw.
        worst_energy: Its largest error energy, which is infinite where it did not.
        t_fail: Its earliest failure, or NaN.
    """

    gammas: Float[np.ndarray, " gammas"]
    scales: Float[np.ndarray, " scales"]
    scale_name: str
    feasible: Bool[np.ndarray, "scales gammas"]
    worst_energy: Float[np.ndarray, "scales gammas"]
    t_fail: Float[np.ndarray, "scales gammas"]


def _scale_name(filter: Estimator) -> str | None:
    return next((name for name in scale_fields(filter) if name != "gamma"), None)


class _ByScales(AbstractFamily):
    """θ is γ, then ε or μ, then a factor on the uncertainty that the filter allows for."""

    filter: Estimator
    P0: Weight

    def member(self, theta: Float[Array, " 3"]) -> tuple[Estimator, Weight]:
        name, plant = _scale_name(self.filter), self.filter.plant
        filter = with_values(None, self.filter, {"gamma": theta[0]} | ({name: theta[1]} if name else {}))[1]
        if name and plant.uncertainty is not None:
            uncertainty = plant.uncertainty.scaled(theta[2])
            filter = eqx.tree_at(lambda filter: filter.plant.uncertainty, filter, uncertainty)
        elif name and plant.ranges is not None:
            ranges = scaled_ranges(plant.ranges, plant.params, theta[2])
            filter = eqx.tree_at(lambda filter: filter.plant.ranges, filter, ranges)
        return filter, self.P0


class Search:
    def __init__(
        self, filter: Estimator, scenario: Any, key: Any, n_draws: int, options: SolverOptions
    ) -> None:
        _check_has_gamma(filter)
        objective = make_objective(filter, scenario, jax.random.key(0) if key is None else key)
        family = with_array_leaves(_ByScales(filter, scenario.P0))
        self.cases, self.name = objective.cases(0, as_count(n_draws, "n_draws")), _scale_name(filter)
        self.hardest = self.cases[:2]
        self.gamma = float(filter.gamma)  # pyright: ignore[reportAttributeAccessIssue]
        self.scale = float(getattr(filter, self.name)) if self.name else 1.0
        self.uses_ranges = filter.plant.uses_ranges
        # The largest γ gives the least gain, so what is stiff there is so by the plant or by R.
        evaluator = Evaluator(family, objective, make_integrator(options))
        self.evaluator = evaluator.suited_to([[_GAMMAS[-1], self.scale, 0]] * 2, self.hardest)

    def scores(self, gammas: Any, scales: Any, factors: Any = 1.0, *, effort: float | None = None) -> Scores:
        """With an `effort`, on the two draws that have failed most, and with that many steps for each interval."""
        thetas = np.stack(np.broadcast_arrays(gammas, scales, factors), -1)
        if effort is None:
            scores = self.evaluator.search(thetas, self.cases)
            failures = scores.blamed.reshape(-1, len(self.cases)).sum(0)
            self.hardest = self.cases[np.argsort(-failures, kind="stable")[:2]]
        else:
            scores = self.evaluator.budgeted(effort).scores(thetas, self.hardest)
        if scores.ended_by(RESULTS.plant_diverged).all():
            raise EstimationError(RESULTS[RESULTS.plant_diverged], RESULTS.plant_diverged)
        return scores

    def exists(self, gammas: Any, scales: Any) -> Any:
        return ~self.scores(gammas, scales).blamed.any(-1)

    def _remedy(self, effort: float) -> tuple[InfeasibleError | None, bool]:
        """Another scale or a smaller uncertainty that works, and whether more effort might find one."""
        scales, name, cut_short = np.geomspace(1e-4, 1e4, 25), self.name, []

        def works(scales: np.ndarray, factors: Any, effort: float) -> Any:
            scores = self.scores(_GAMMAS[-1], scales, factors, effort=effort)
            cut_short.append(scores.ended_by(RESULTS.max_steps_reached).any())
            return ~scores.blamed.any(-1)

        if (usable := works(scales, 1.0, effort)).any():
            low, high = scales[usable][[0, -1]]
            return InfeasibleError(
                f"No filter exists at gamma = {self.gamma:.4g} and {name} = {self.scale:.4g}, or along the "
                f"search from there. With a large gamma, {name} from {low:.3g} to {high:.3g} works."
            ), False
        verdict = f"No filter exists for any gamma and {name}: the uncertainty is too large."
        if cut_short[0]:
            verdict = f"No filter was found for any gamma and {name}: the uncertainty is too large, "
            verdict += "unless a candidate that was too stiff to finish would do."
        # Any smaller uncertainty that works is an answer, so stiff candidates can be given up sooner.
        for factor in 4.0 ** -np.arange(1, 11):
            if (usable := works(scales, factor, effort / 10)).any():
                factors = factor * 4.0 ** np.linspace(1, 0, 9)[1:]
                nearby = scales[np.convolve(usable, [1, 1, 1], "same") > 0]
                factor = _rounded_down(factors[works(nearby, factors[:, None], effort / 10).any(1).argmax()])
                how = f"`uncertainty.scaled({factor:g})` gives that."
                if self.uses_ranges:
                    how = f"narrowing the filter's `ranges`, or multiplying {name} by as much, gives that."
                return InfeasibleError(
                    f"{verdict} One exists when it is {factor:g} times as large; {how}", factor
                ), False
        return None, any(cut_short)

    def explain(self) -> InfeasibleError:
        """Why nothing was found, and what would work."""
        largest = _GAMMAS[-1]
        for effort in (30, 300, 3000) if self.name else ():
            remedy, cut_short = self._remedy(effort)
            if remedy is not None:
                return remedy
            if not cut_short:
                break
        scores = self.scores(largest, self.scale, 0.0)
        if not scores.blamed.any():
            remedy = (
                "without the uncertainty" if self.name else "at a larger gamma, which `least_gamma` finds"
            )
            return InfeasibleError(f"No filter exists at gamma = {self.gamma:.4g}, but one does {remedy}.")
        cause = RESULT_NAMES[scores.code[scores.blamed].max()]
        if cause not in ("riccati_escape", "no_stabilising_solution"):
            result = getattr(RESULTS, cause)
            return InfeasibleError(f"No run succeeds, whatever gamma is. {RESULTS[result]}", None, result)
        return InfeasibleError(
            f"No filter exists for any gamma up to {largest:.0e}, however small the uncertainty ({cause}). The "
            "plant is probably undetectable: a mode that grows does not show in y. Add a sensor that sees it."
        )


def _rounded_down(factor: float) -> float:
    """To two digits, so that the figure in a message works as it is printed."""
    digits = 1 - math.floor(math.log10(factor))
    return math.floor(factor * 10**digits) / 10**digits


def _check_has_gamma(filter: Any) -> None:
    check_estimator(filter)
    if not hasattr(filter, "gamma"):
        raise TypeError(f"A {type(filter).__name__} has no gamma, so there is no feasibility to search for.")


def _boundary(exists: Callable[[Any], Any], bad: Any, good: Any) -> float:
    """The feasible end of a bracket, after narrowing it sixteen candidates at a time."""
    while abs(math.log(good / bad)) > _RESOLUTION:
        points = np.geomspace(bad, good, 18)
        last_bad = np.flatnonzero(~np.concatenate([[False], exists(points[1:-1])]))[-1]
        bad, good = points[last_bad : last_bad + 2]
    return float(good)


def least_gamma(
    filter: Estimator,
    scenario: Scenario | Recording | None = None,
    *,
    key: PRNGKeyArray | None = None,
    n_draws: int = 16,
    **options: Unpack[SolverOptions],
) -> float:
    """The least γ, to 0.01%, at which the filter runs on `n_draws` draws of a scenario or on a recording.

    Its other parameters stay as they are. Other draws may need a little more, and a filter at the edge is
    poor, so leave a margin. Without a scenario, a linear filter or smoother is judged in steady state.

    Raises:
        InfeasibleError: If no γ up to 10⁹ works. The message says what would.
    """
    _check_has_gamma(filter)
    if scenario is None:
        if not isinstance(filter, AbstractRobustHInf):
            raise TypeError("Only a linear H∞ filter has a steady state. Pass a `Scenario` or a `Recording`.")
        plant: Any = filter.plant
        return steady_least_gamma(plant, filter.epsilon, smoother=filter.smooths, shared=filter.shared)
    search = Search(filter, scenario, key, n_draws, options)
    exists = lambda gammas: search.exists(gammas, search.scale)
    bad = np.flatnonzero(~exists(_GAMMAS))
    if not len(bad):
        return float(_GAMMAS[0])
    if bad[-1] == len(_GAMMAS) - 1:
        raise search.explain()
    return _boundary(exists, *_GAMMAS[bad[-1] : bad[-1] + 2])


def usable_range(
    filter: Estimator,
    scenario: Scenario | Recording,
    *,
    key: PRNGKeyArray | None = None,
    n_draws: int = 16,
    **options: Unpack[SolverOptions],
) -> tuple[float, float]:
    """The least and greatest ε or μ at which the filter runs, at its own γ.

    The search covers 10⁻⁴ to 10⁴, and returns the widest unbroken range in it. A value so large that the
    equations need ten times more steps than at the others may count as unusable.
    """
    search = _search_with_scale(filter, scenario, key, n_draws, options)
    exists = lambda scales: search.exists(search.gamma, scales)
    scales = np.unique([*_SCALES, search.scale])
    changes = np.flatnonzero(np.diff(np.concatenate([[False], exists(scales), [False]]))).reshape(-1, 2)
    if not len(changes):
        raise search.explain()
    first, after = changes[np.argmax(changes[:, 1] - changes[:, 0])]
    low = _boundary(exists, scales[first - 1], scales[first]) if first else scales[0]
    high = _boundary(exists, scales[after], scales[after - 1]) if after < len(scales) else scales[-1]
    return float(low), float(high)


def feasible_region(
    filter: Estimator,
    scenario: Scenario | Recording,
    *,
    gammas: Any = None,
    scales: Any = None,
    key: PRNGKeyArray | None = None,
    n_draws: int = 8,
    **options: Unpack[SolverOptions],
) -> FeasibleRegion:
    """Run the filter on a grid of γ and of ε or μ: by default 24 by 24, from 1/30 to 30 times its own."""
    search = _search_with_scale(filter, scenario, key, n_draws, options)

    def axis(values: Any, name: str, centre: float) -> np.ndarray:
        around = np.geomspace(1 / 30, 30, 24) * (centre if math.isfinite(centre) else 100)
        values = around if values is None else np.asarray(as_shaped(values, name, (None,), finite=False))
        if not len(values) or not (values > 0).all():
            raise ValueError(f"`{name}` must hold one or more positive numbers.")
        return values

    gammas, scales = axis(gammas, "gammas", search.gamma), axis(scales, "scales", search.scale)
    scores = search.scores(gammas[None, :], scales[:, None])
    worst = np.where(scores.ended_by(RESULTS.plant_diverged), 0, scores.energy).max(-1)
    t_fail = np.fmin.reduce(np.where(scores.blamed, scores.t_fail, np.nan), -1)
    return FeasibleRegion(gammas, scales, str(search.name), np.asarray(~scores.blamed.any(-1)), worst, t_fail)


def _search_with_scale(filter: Estimator, *arguments: Any) -> Search:
    if _scale_name(filter) is None:
        raise TypeError(f"This {type(filter).__name__} has no epsilon or mu to search. Use `least_gamma`.")
    return Search(filter, *arguments)
