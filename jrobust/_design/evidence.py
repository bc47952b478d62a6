"""What is known of a tuned candidate, all of it from draws, attacks or logs that its tuning never saw."""

import dataclasses
from typing import Literal, NamedTuple

import numpy as np
from jaxtyping import Float

from .._tuning.margin import Margin
from .saved import Designed


class Consistency(NamedTuple):
    """The mean normalised square for each degree of freedom, which is 1 if `P` is the error's covariance."""

    of: Literal["innovations", "errors"]
    mean: float


@dataclasses.dataclass
class Evidence:
    """A figure is None where it does not apply, or there was no time for it.

    Attributes:
        scores: The error energy of each draw that ran. On logs, the score of each held-out stretch.
        failed: The draws on which the filter failed, or 1 if it failed on a log.
        mean: Over the draws that ran, or over all that was held out.
        folds: Its figure on each of several independent parts of the evidence, which are the same for all.
        attack: The worst energy under the attacks that the judge found, on this candidate or on another.
        was_searched: Whether the judge sought attacks on this candidate itself.
        seconds: What the filter needs for one row of a long record, on this machine.
    """

    name: str
    description: str
    tuned: Designed
    scores: Float[np.ndarray, " runs"]
    failed: int
    mean: float
    folds: Float[np.ndarray, " folds"]
    notes: list[str]
    was_dropped: bool = False
    attack: float | None = None
    was_searched: bool = False
    margin: Margin | None = None
    consistency: Consistency | None = None
    seconds: float | None = None

    @property
    def worst(self) -> float:
        """A draw can exceed an attack, which does not search Gaussian noise."""
        return np.inf if self.failed else max(float(self.scores.max(initial=0)), self.attack or 0.0)

    @property
    def loses_track(self) -> bool:
        return self.tuned.attack is not None and self.tuned.attack.loses_track
