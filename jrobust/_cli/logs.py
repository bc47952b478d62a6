"""Reading a log as the command line's flags describe it."""

import argparse
from typing import Any

import jax
import numpy as np

from .._files.log import Log, read_log
from .._model.abstract_plant import AbstractPlant
from .parser import LOG_OPTIONS

_PASSED_ON = (*LOG_OPTIONS, "time", "rate", "repeats", "outputs", "inputs", "missing", "dayfirst")


def read(
    paths: str | list[str], arguments: argparse.Namespace, plant: AbstractPlant
) -> tuple[Log, Any, np.ndarray | None]:
    """The log, its record, and the true states, which are NaN where no column gives them."""
    if arguments.continuous and arguments.variances:
        raise ValueError("--variances describes samples, so it cannot go with --continuous.")
    columns = {
        entry.partition("=")[0]: entry.partition("=")[2] or entry for entry in arguments.reference or ()
    }
    if not columns.keys() <= set(plant.state_names):
        raise ValueError(
            f"--reference takes STATE=COLUMN, and the states are {', '.join(plant.state_names)}."
        )
    log = read_log(
        paths,
        plant,
        reference=list(columns.values()) or None,
        variances=_variances(arguments.variances),
        scale=_factors(arguments.scale or []),
        **{name: value for name in _PASSED_ON if (value := getattr(arguments, name)) is not None},
    )
    if jax.process_index() == 0:
        print(f"Read {log}", flush=True)
    truth = None
    if log.reference is not None:
        if log.reference.shape[1] != len(columns):
            raise ValueError(
                "--reference takes one column for each state. Name those of a matrix y as y1, y2, ..."
            )
        truth = np.full((len(log.ts), plant.n_states), np.nan)
        truth[:, [plant.state_names.index(name) for name in columns]] = log.reference
    record = log.signal if arguments.continuous else log.samples
    return log, record(hold=arguments.hold or "forward"), truth


def _factors(entries: list[str]) -> dict[str, float]:
    try:
        return {name: float(factor) for name, factor in (entry.rsplit("=", 1) for entry in entries)}
    except ValueError:
        raise ValueError("--scale takes NAME=FACTOR, such as angle=0.0174533.") from None


def _variances(entries: list[str] | None) -> list[str] | dict[str, str | float] | None:
    if entries is None or not any("=" in entry for entry in entries):
        return entries
    if not all("=" in entry for entry in entries):
        raise ValueError(
            "--variances takes columns in the plant's order, or OUTPUT=COLUMN and OUTPUT=NUMBER throughout."
        )
    return {name: _number_or_name(given) for name, given in (entry.split("=", 1) for entry in entries)}


def _number_or_name(text: str) -> str | float:
    try:
        return float(text)
    except ValueError:
        return text
