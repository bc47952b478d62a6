"""Samples that reach a stream out of order."""

import bisect
import copy
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from .._results import is_traced
from .solution import FilterState

Step = Callable[..., tuple[FilterState, Any]]

_ROUNDINGS = 4


class _Entry(NamedTuple):
    t: float
    before: FilterState
    sample: tuple[Any, ...]


class Window:
    """Keeps the recent samples that led to the latest state, and runs them again from where a late one belongs."""

    def __init__(self, length: float) -> None:
        self._length = length
        self._entries: list[_Entry] = []
        self._latest: FilterState | None = None

    def step(
        self, step: Step, state: FilterState, t: Any, sample: tuple[Any, ...]
    ) -> tuple[FilterState, Any]:
        """The state at the latest time, and what became of this sample. An error leaves the window as it was."""
        if is_traced(state, t, sample):
            raise TypeError(
                "A `window` keeps samples in Python, so it cannot run under a JAX transformation."
            )
        t = float(np.asarray(t, np.asarray(state.t).dtype))
        entries = self._entries if state is self._latest else []
        place = bisect.bisect_right(entries, t, key=lambda entry: entry.t)
        kept, later = entries[:place], entries[place:]
        now = float(state.t)
        before = later[0].before if later else state
        reach = self._length + _ROUNDINGS * float(np.spacing(np.abs(state.t) + self._length))
        if t < max(now - reach, float(before.t)):
            raise ValueError(
                f"The sample at t = {t} is too late for the state at {now}. The stream goes back by `window` = "
                f"{self._length} at most, and only over the steps that led to its latest state. Drop the sample, or "
                "raise `window`."
            )
        # The caller may reuse its buffers.
        sample = copy.deepcopy(sample)
        state, info = step(before, *sample)
        kept.append(_Entry(t, before, sample))
        for entry in later:
            kept.append(entry._replace(before=state))
            state = step(state, *entry.sample)[0]
        oldest = bisect.bisect_left(kept, kept[-1].t - reach, key=lambda entry: entry.t)
        self._entries = kept[oldest:]
        self._latest = state
        return state, info
