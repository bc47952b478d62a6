"""A fair comparison: the same tuning draws and effort for every filter, then the same fresh draws and attack."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

import jrobust
from experiments.common import markdown

FRESH_DRAWS = 4096
ATTACK = {"n_starts": 64, "steps": 30, "rtol": 1e-5}


class Entry(NamedTuple):
    """Where tuning starts, and the knobs that it moves, each with its value in the manual."""

    start: Any
    published: dict[str, float]


def tuned_values(entry: Entry, scenario: jrobust.Scenario) -> dict[str, Any]:
    over = list(entry.published)
    return jrobust.tune(entry.start, scenario, over=over, key=jax.random.key(1), check_attack=False).values


def with_values(filter: Any, values: dict[str, Any]) -> Any:
    knobs = lambda filter: [getattr(filter, name) for name in values]
    return eqx.tree_at(knobs, filter, [jnp.asarray(value, float) for value in values.values()])


def compare(entries: dict[str, Entry], scenario: jrobust.Scenario, retune: bool) -> tuple[jrobust.Study, str]:
    """The study of the filters, and a table."""
    filters = {}
    notes = {}
    for name, entry in entries.items():
        values = tuned_values(entry, scenario) if retune and entry.published else entry.published
        filters[name] = with_values(entry.start, values)
        notes[name] = ", ".join(f"{knob} = {float(value):.3g}" for knob, value in values.items())
    study = jrobust.monte_carlo(filters, scenario, n_draws=FRESH_DRAWS, key=jax.random.key(2))
    show = lambda value: f"{value:.3g}" if value < 1e3 or np.isinf(value) else f"{value:,.0f}"
    rows = []
    for name, summary in study.summary(quantiles=[0.99]).items():
        attacked = jrobust.worst_case(filters[name], scenario, key=jax.random.key(3), **ATTACK)
        print(f"{name}: {attacked}", flush=True)
        energies = summary.mean.value, summary.quantiles[0.99].value, summary.worst, attacked.lower_bound
        rows.append([name, notes[name], sum(summary.failures.values()), *map(show, energies)])
    header = ["Filter", "Tuned values", "Failed", "Mean", "99%", "Worst", "Under attack, at least"]
    return study, markdown(header, rows)
