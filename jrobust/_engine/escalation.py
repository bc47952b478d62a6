"""Compile only what a run turns out to need: first the bare steps, then the diagnosis, then the implicit method."""

import dataclasses
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import numpy as np

from .._lanes.library import interrupt
from .._results import RESULTS, code_of, is_traced, is_under_transformation
from .integrator import Integrator

T = TypeVar("T")
# An implicit step costs about as much as this many explicit ones.
_PATIENCE = 100


def bare(integrator: Integrator) -> Integrator:
    return dataclasses.replace(integrator, diagnoses=False, patience=_PATIENCE)


def complete(integrator: Integrator) -> Integrator:
    return dataclasses.replace(integrator, diagnoses=True, patience=None, switches=integrator.solver is None)


def suited(integrator: Integrator, crawls: Callable[[int], Any]) -> Integrator:
    """For a search, which decides once. `crawls(n)` is whether its start needs over `n` steps for each interval.

    Otherwise it stays explicit, and so can give up a stiff candidate at little cost.
    """
    is_stiff = integrator.solver is None and bool(crawls(_PATIENCE))
    return dataclasses.replace(integrator, switches=is_stiff)


def escalated(integrator: Integrator, result: RESULTS) -> Integrator | None:
    """What to run again with, or None if the `result`, of one run or of a batch, is final."""
    codes = np.asarray(code_of(result))
    if integrator.patience is not None and (codes == int(code_of(RESULTS.max_steps_reached))).any():
        return complete(integrator)
    if not integrator.diagnoses and codes.any():
        return dataclasses.replace(integrator, diagnoses=True)
    return None


def _wait_for(result: RESULTS) -> None:
    """XLA may run the program on a thread of its own, where Ctrl-C does not reach."""
    try:
        jax.block_until_ready(result)
    except KeyboardInterrupt:
        interrupt()
        raise


def run_as_needed(attempt: Callable[[Integrator], T], integrator: Integrator, *arguments: Any) -> T:
    """`attempt(integrator)`, whose `.result` says how it ended. Under a transformation that cannot be looked at."""
    following = None if is_under_transformation(integrator, *arguments) else bare(integrator)
    while following is not None:
        outcome: Any = attempt(following)
        if is_traced(outcome.result):
            break
        _wait_for(outcome.result)
        if (following := escalated(following, outcome.result)) is None:
            return outcome
    return attempt(complete(integrator))
