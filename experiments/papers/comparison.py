"""A fair comparison: the same tuning draws and effort for every filter, then the same fresh draws."""

import time
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

import jrobust
from experiments.common import markdown

FRESH_DRAWS = 4096


def compare(
    entries: dict[str, tuple[Any, Sequence[str]]], scenario: jrobust.Scenario
) -> tuple[dict[str, Any], jrobust.Study, str]:
    """`entries` maps a name to a filter and what to tune in it. Returns the filters, their study and a table."""
    filters, notes = {}, {}
    for name, (filter, over) in entries.items():
        filters[name], notes[name] = filter, ["", ""]
        if over:
            began = time.perf_counter()
            tuned = jrobust.tune(filter, scenario, over=over, key=jax.random.key(1))
            values = ", ".join(f"{knob} = {float(value):.3g}" for knob, value in tuned.values.items())
            filters[name], notes[name] = tuned.filter, [values, f"{time.perf_counter() - began:.0f}"]
            print(f"Tuned {name!r}: {values}", flush=True)
    study = jrobust.monte_carlo(filters, scenario, n_draws=FRESH_DRAWS, key=jax.random.key(2))
    rows = []
    for name, s in study.summary(quantiles=[0.99]).items():
        energies = (
            f"{value:.3g}" if value < 1e3 or np.isinf(value) else f"{value:,.0f}"
            for value in (s.mean.value, s.quantiles[0.99].value, s.worst)
        )
        rows.append([name, *notes[name], sum(s.failures.values()), *energies])
    return (
        filters,
        study,
        markdown(["Filter", "Tuned values", "Tuning, s", "Failed", "Mean", "99%", "Worst"], rows),
    )
