"""What the robust H∞ filter and smoother have in common: their parameters, and how those are checked."""

from typing import Any, ClassVar

import equinox as eqx
from jaxtyping import Array, Float

from .._model.arguments import as_count, as_positive
from .._model.linear_plant import LinearPlant
from .._results import RESULTS, is_traced
from .advice import advise, refuse
from .auxiliary import ScaledPlant
from .checks import as_scaled_plant, check_time_invariant
from .steady import steady_state


def refuse_repeats(estimator: Any) -> None:
    raise ValueError(
        f"A {type(estimator).__name__} takes a sample for the mean since the one before, so each must be later than "
        "the last. Merge those that share a time, or use `ExtendedRobustFilter`."
    )


class AbstractRobustHInf(eqx.Module):
    plant: LinearPlant
    gamma: Float[Array, ""]
    epsilon: Float[Array, ""] | None
    steady: bool = eqx.field(static=True)
    shared: bool = eqx.field(static=True)
    max_panels: int = eqx.field(static=True)

    smooths: ClassVar[bool]
    attenuation_field: ClassVar[str] = "gamma"
    uncertainty_field: ClassVar[str] = "epsilon"

    def __init__(
        self, plant: LinearPlant, gamma: Any, epsilon: Any, steady: bool, shared: bool | None, max_panels: int
    ) -> None:
        scaled = as_scaled_plant(plant, epsilon, shared)
        self.plant, self.epsilon, self.shared = plant, scaled.epsilon, scaled.shared
        self.gamma = as_positive(gamma, "gamma", allow_infinite=True)
        self.steady, self.max_panels = bool(steady), as_count(max_panels, "max_panels")
        if steady and scaled.is_robust:
            check_time_invariant(plant, "`steady=True`")
        if steady and not is_traced(scaled, self.gamma):
            result = steady_state(scaled, self.gamma).result(self.smooths, self.gamma)
            refuse(scaled, float(self.gamma), result, self.smooths)

    @property
    def scaled(self) -> ScaledPlant:
        return ScaledPlant(self.plant, self.epsilon, self.shared)

    def check_can_repeat(self) -> None:
        refuse_repeats(self)

    def advice(self, result: RESULTS) -> str:
        """Which Riccati equation a failed `result` refers to, and which parameters would work."""
        if is_traced(self, result):
            return ""
        return advise(self.scaled, float(self.gamma), result, self.smooths)
