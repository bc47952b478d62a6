"""Scouting entry by entry. `tune` scales a weight as a whole, and a rough one is off in its shape too."""

from collections.abc import Callable

import numpy as np

from .._tuning.descent import Standing, Trainer
from .._tuning.knobs import Theta

_DECADES = np.array([-3, -1, -0.5, 0.5, 1, 3])
_MOST_ROUNDS = 6
_N_SCREENING = 8
"""Of the cases. Every move is tried on these, and only the best on all."""
_WORTHWHILE = 0.98
_NEGLIGIBLE = 1e-3
"""A move that gains less is not made, since it would only carry an entry to where it has no gradient."""


def scout_entries(
    trainer: Trainer, theta: Theta, cases: np.ndarray, on_round: Callable[[Theta, Standing], None]
) -> None:
    """Try each scale and each diagonal entry alone, then the best of those moves together."""
    knobs = trainer.knobs
    has_scale = (knobs.stretches(np.ones((1, len(knobs.knobs))))[0] != 0) & ~knobs.is_spare
    moves = np.log(10) * np.eye(knobs.size)[has_scale][:, None] * _DECADES[:, None]
    if not len(moves):
        return
    reached = trainer.best_of(theta[None], cases)[1]
    for _ in range(_MOST_ROUNDS):
        scores = trainer.evaluator.search(theta, cases)
        # The hardest cases decide the risk, and some others keep a move from suiting those alone.
        hardest = cases[np.argsort(-scores.energy, kind="stable")[: _N_SCREENING // 2]]
        few = np.union1d(hardest, cases[: _N_SCREENING // 2])
        tried = np.vstack([theta, theta + moves.reshape(-1, knobs.size)])
        worst = _worst_of_each(trainer, tried, few)
        after_moves = worst[1:].reshape(len(moves), -1)
        best_moves = moves[np.arange(len(moves)), after_moves.argmin(1)]
        order = np.argsort(after_moves.min(1), kind="stable")
        order = order[after_moves.min(1)[order] < (1 - _NEGLIGIBLE) * worst[0]]
        thetas = np.vstack([theta, theta + np.cumsum(best_moves[order], axis=0)])
        thetas = thetas[
            np.unique([0, min(1, len(order)), int(_worst_of_each(trainer, thetas, few).argmin())])
        ]
        before = reached
        best, reached = trainer.best_of(thetas, cases)
        theta = thetas[best]
        on_round(theta, reached)
        if reached.failures == before.failures and not reached.risk < _WORTHWHILE * before.risk:
            return


def _worst_of_each(trainer: Trainer, thetas: np.ndarray, cases: np.ndarray) -> np.ndarray:
    scores = trainer.evaluator.search(thetas, cases)
    return np.where(scores.blamed, np.inf, np.where(scores.code == 0, scores.energy, 0)).max(1)
