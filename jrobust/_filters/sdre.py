"""The differential and algebraic SDRE filters."""

from typing import Any

import equinox as eqx

from .._algebra.discrete_riccati import solve_by_doubling
from .._algebra.riccati import solve_riccati
from .._engine.riccati import RiccatiTerms
from .._engine.symmetric import inverse
from .._model.abstract_plant import AbstractPlant, Input, Square, State, Time
from .._model.sdc import check_has_sdc
from .._results import RESULTS, first_failure
from .base import AbstractNonlinearFilter


class SDREFilter(AbstractNonlinearFilter):
    """The Kalman filter's equations with `A` and `C` from the plant's SDC form.

    With `algebraic=True`, `P` solves the algebraic Riccati equation at each estimate and `P0` is unused. On
    `Samples`, that equation takes `R` times the spacing as its intensity. In discrete time it takes every step
    to have a sample.
    """

    algebraic: bool = eqx.field(static=True)

    def __init__(
        self, plant: AbstractPlant, Q: Any, R: Any, *, algebraic: bool = False, clip: Any = None
    ) -> None:
        super().__init__(plant, Q, R, clip=clip)
        check_has_sdc(plant)
        self.algebraic = algebraic

    @property
    def integrates_P(self) -> bool:
        return not self.algebraic

    def terms(self, t: Time, x: State, u: Input, spacing: Time | None) -> RiccatiTerms:
        return self.sdc_terms(t, x, u)

    def algebraic_P(self, t: Time, x: State, u: Input, spacing: Time | None) -> tuple[Square, RESULTS]:
        terms = self.sdc_terms(t, x, u)
        R = terms.R if spacing is None or self.plant.dt is not None else terms.R * spacing
        S = terms.C.T @ inverse(R) @ terms.C
        if self.plant.dt is not None:
            P, is_stabilising = solve_by_doubling(terms.A, S, terms.W)
            return P, first_failure((is_stabilising, RESULTS.no_stabilising_solution))
        solution = solve_riccati(terms.A, (S + S.T) / 2, (terms.W + terms.W.T) / 2, throw=False)
        return solution.X, solution.result
