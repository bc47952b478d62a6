"""Tune several filters with the same effort and the same adversary, and judge them by a stronger, fresh one."""

import dataclasses
import time
import warnings
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

import jrobust

JUDGE = {"n_starts": 256, "steps": 50, "rtol": 1e-5}
N_DRAWS = 4096
_FIRST_SEED = 15
"""The tuning's constants were chosen on the keys 0 to 14, so those do not judge it."""
_JUDGING_SEED = 1000
HEADER = [
    "Filter",
    "Key",
    "`tune` reported",
    "Judged",
    "Random: mean",
    "Random: worst",
    "Tuning, CPU s",
    "Values",
]


@dataclasses.dataclass(frozen=True)
class Contender:
    """`over=None` leaves the choice to `tune`. `keys` is how many tuning keys the full experiment gives it."""

    filter: Any
    over: Sequence[str] | None = None
    keys: int = 1


def judge(filter: Any, scenario: jrobust.Scenario, seed: int = 0) -> list[float]:
    """The energy under attack, then the mean and the worst of random draws, which are the same for every filter."""
    attacked = jrobust.worst_case(filter, scenario, key=jax.random.key(_JUDGING_SEED + seed), **JUDGE)
    study = jrobust.monte_carlo({"": filter}, scenario, n_draws=N_DRAWS, key=jax.random.key(_JUDGING_SEED))
    energies = np.asarray(study[""].error_energy)
    return [attacked.lower_bound, float(energies.mean()), float(energies.max())]


def tuned_row(name: str, contender: Contender, scenario: jrobust.Scenario, seed: int) -> list[Any]:
    """A row for `HEADER`. The first of each filter includes compilation in its time."""
    began = time.process_time()
    with warnings.catch_warnings(action="ignore"):  # The row says as much.
        tuned = jrobust.tune(
            contender.filter, scenario, over=contender.over, key=jax.random.key(seed), attack=True
        )
    seconds = round(time.process_time() - began)
    assert tuned.attack is not None
    show = lambda value: " ".join(f"{entry:.3g}" for entry in np.ravel(value))
    values = ", ".join(f"{knob} {show(value)}" for knob, value in tuned.values.items())
    return [name, seed, tuned.attack.after, *judge(tuned.filter, scenario, seed), seconds, values]


def print_row(row: Sequence[Any]) -> None:
    """At once, since a row takes minutes."""
    print(
        "|",
        " | ".join(f"{cell:.4g}" if isinstance(cell, float) else str(cell) for cell in row),
        "|",
        flush=True,
    )


def print_header(header: Sequence[str]) -> None:
    print_row(header)
    print_row(["---"] * len(header))


def compare(contenders: dict[str, Contender], scenario: jrobust.Scenario, only: Sequence[str] = ()) -> None:
    if unknown := set(only) - contenders.keys():
        raise SystemExit(f"There is no {sorted(unknown)}. The filters are {list(contenders)}.")
    print_header(HEADER)
    for name in only or contenders:
        for seed in range(_FIRST_SEED, _FIRST_SEED + contenders[name].keys):
            print_row(tuned_row(name, contenders[name], scenario, seed))
