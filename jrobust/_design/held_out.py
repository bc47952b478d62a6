"""A candidate's scores on draws, or on stretches of logs, that had no part in its tuning."""

from collections.abc import Sequence

import numpy as np

from .._results import RESULT_NAMES, RESULTS
from .._tuning.batches import Evaluator, Scores
from .._tuning.objective import on_recordings
from .._tuning.recorded import Recording
from .entrant import Entrant
from .evidence import Evidence
from .saved import designed

N_FOLDS_OF_DRAWS = 4
_N_STRETCHES = 8


def validate(entrant: Entrant, n_draws: int) -> Evidence:
    run = entrant.run
    task = entrant.task
    tuned = designed(run.validated(n_draws), entrant.name, entrant.recipe, task.plant)
    assert run.validation_scores is not None
    failed = int(run.validation_scores.blamed.sum())
    if run.validation_scores.code.all():
        raise RuntimeError(f"No held-out run succeeds. {_first_cause(run.validation_scores)}")
    notes = [entrant.dropped] if entrant.dropped else []
    if failed:
        notes.append(f"It fails on {failed:,} of {n_draws:,} draws. {_first_cause(run.validation_scores)}")
    if isinstance(task.data.unseen, list):
        scores, mean = _on_stretches(entrant, task.data.unseen)
        folds = scores
    else:
        # A draw in which the plant itself diverges says nothing about a filter.
        energies = np.where(
            run.validation_scores.ended_by(RESULTS.plant_diverged), 0, run.validation_scores.energy
        )
        scores = energies[run.validation_scores.code == 0]
        mean = float(scores.mean())
        folds = np.array([part.max(initial=0) for part in np.array_split(energies, N_FOLDS_OF_DRAWS)])
    description = entrant.candidate.description
    return Evidence(
        entrant.name, description, tuned, scores, failed, mean, folds, notes, bool(entrant.dropped)
    )


def _first_cause(scores: Scores) -> str:
    codes = scores.code[scores.blamed] if scores.blamed.any() else scores.code
    return RESULTS[getattr(RESULTS, RESULT_NAMES[codes[0]])]


def _on_stretches(entrant: Entrant, recordings: Sequence[Recording]) -> tuple[np.ndarray, float]:
    """The mean squared error, or the size of the innovations, in each stretch of the logs and in all together.

    A later `start` needs no new program, so a stretch's total is the difference of those from its two ends.
    """
    run = entrant.run
    has_reference = recordings[0].reference is not None
    totals = []
    amounts = []
    for position in range(_N_STRETCHES):
        tails = [_tail(each, position / _N_STRETCHES) for each in recordings]
        evaluator = Evaluator(run.knobs, on_recordings(run.filter, tails, has_own_P0=True), run.exact)
        score = float(evaluator.unlimited().scores(run.theta, np.zeros(1, np.int32)).energy[0])
        amounts.append(sum(map(_amount, tails)))
        totals.append(score if has_reference else amounts[-1] * np.log(score))
    in_each, amount_in_each = (-np.diff(values, append=0) for values in (totals, amounts))
    means = np.append(
        in_each[amount_in_each > 0] / amount_in_each[amount_in_each > 0], totals[0] / amounts[0]
    )
    means = means if has_reference else np.exp(means)
    return means[:-1], float(means[-1])


def _tail(recording: Recording, share: float) -> Recording:
    """With that share of its counted rows no longer counting."""
    ts = np.asarray(recording.record.ts)
    counted = ts[ts >= np.asarray(recording.start)]
    start = counted[int(share * len(counted))]
    return Recording(
        recording.record, x0=recording.x0, P0=recording.P0, reference=recording.reference, start=start
    )


def _amount(recording: Recording) -> float:
    """The time or the measurements that count."""
    if recording.durations is None:
        return recording.n_measurements
    return float(np.asarray(recording.durations).sum(0).max())
