"""Warn when rounding decides a study."""

import jax
import numpy as np

from .._results import is_under_transformation
from .scenario import Scenario
from .simulate import check_precision
from .study import Study

# A study is suspect if rounding could reach this share of its error, or of its error's square.
_SUSPECT = 0.1
_DRAWS = 64


def check_study(study: Study) -> None:
    """A study keeps no rows. If a filter's error is small beside the start, one draw is replayed and checked."""
    if study.setup is None or is_under_transformation(study):
        return
    filters, scenario, options = study.setup
    for filter, (name, draws) in zip(filters, study.items()):
        if _is_suspect(scenario, np.asarray(draws.error_energy)[:_DRAWS]):
            return check_precision(filter, scenario, study.replay(name, 0), options, stacklevel=4)


def _is_suspect(scenario: Scenario, energies: np.ndarray) -> bool:
    eps = float(np.finfo(scenario.P0.dtype).eps)
    squared_error = float(np.sort(energies)[len(energies) // 2]) / scenario.t1
    starts = [leaf for leaf in jax.tree.leaves((scenario.x0, scenario.x0_hat)) if hasattr(leaf, "dtype")]
    size = max((float(np.abs(np.asarray(leaf)).max(initial=0)) for leaf in starts), default=0)
    drift = eps * size * scenario.t1 / scenario.dt
    lost = 0 if scenario.sample_period is None else eps * float(np.asarray(scenario.P0).max())
    return squared_error > 0 and (drift > _SUSPECT * squared_error**0.5 or lost > _SUSPECT * squared_error)
