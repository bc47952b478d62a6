"""The ranking as rows of text, for the terminal and the report alike."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from .evidence import Evidence

_ABSENT = "-"


class Column(NamedTuple):
    heading: str
    meaning: str
    cells: list[str]


def columns(
    evidence: Sequence[Evidence], measure: str, is_simulated: bool, limit: float | None
) -> list[Column]:
    """Those that hold any figure."""

    def column(heading: str, meaning: str, cell: Callable[[Evidence], str | None]) -> Column:
        return Column(heading, meaning, [cell(each) or _ABSENT for each in evidence])

    if is_simulated:
        scores = [
            column(
                "worst",
                f"The highest {measure} of all fresh draws and attacks. It decides the ranking.",
                _worst,
            ),
            column(
                "attack",
                "The highest under a fresh attack, which is a lower bound. A candidate marked * was dropped, and met "
                "only the attacks that were found on others.",
                _attack,
            ),
            column("mean", "Over the fresh draws.", lambda each: _number(each.mean)),
        ]
    else:
        scores = [
            column(
                "mean",
                f"The {measure} on what was held out. It decides the ranking.",
                lambda e: _number(e.mean),
            ),
            column("worst", "The same in the worst of eight stretches of it.", _worst),
        ]
    others = [
        column(
            "margin",
            f"How many times as large the uncertainty may be before an attack gets the energy past {limit or 0:.3g}. "
            "It is an upper bound.",
            lambda each: (
                each.margin
                and (
                    f"{each.margin.factor:.3g}"
                    if each.margin.factor < np.inf
                    else f"> {each.margin.reach:.3g}"
                )
            ),
        ),
        column(
            "consistency",
            "The mean normalised square of the innovations (NIS) or errors (NEES), for each degree of freedom. At 1, "
            "P is the error's covariance; above, it is too small. Tuning for the error does not aim at this.",
            _consistency,
        ),
        column(
            "µs per step",
            "The time for one sample of a record, on the machine that ran the design.",
            lambda each: None if each.seconds is None else f"{1e6 * each.seconds:.3g}",
        ),
    ]
    return [each for each in scores + others if set(each.cells) != {_ABSENT}]


def _number(value: float) -> str:
    return f"{value:.4g}" if np.isfinite(value) else "fails"


def _worst(evidence: Evidence) -> str:
    return _number(evidence.worst)


def _attack(evidence: Evidence) -> str | None:
    return None if evidence.attack is None else _number(evidence.attack) + "*" * (not evidence.was_searched)


def _consistency(evidence: Evidence) -> str | None:
    if evidence.consistency is None:
        return None
    return f"{'NIS' if evidence.consistency.of == 'innovations' else 'NEES'} {evidence.consistency.mean:.3g}"
