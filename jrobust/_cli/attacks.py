"""What `--attack` adds to a study. The search is imported only when it is asked for."""

import argparse
import json
import math
from typing import TYPE_CHECKING, Any

import jax

from .._engine.filter import Estimator
from .._results import RESULT_NAMES, code_of
from .._study.scenario import Scenario
from .._study.study import Study
from .._study.summary import aligned
from .parser import solver_options

if TYPE_CHECKING:
    from .._tuning.worst_case import WorstCase


def check_bounded(scenario: Scenario) -> None:
    """Refuse now, before the draws are run."""
    from .._tuning.adversary import Adversary

    Adversary(scenario, jax.random.key(0))


def attack_each(
    filters: dict[str, Estimator], scenario: Scenario, arguments: argparse.Namespace
) -> dict[str, "WorstCase"]:
    """Every filter meets the same starts."""
    from .._tuning.worst_case import worst_case

    key = jax.random.key(arguments.seed)
    return {
        name: worst_case(each, scenario, key=key, progress=not arguments.quiet, **solver_options(arguments))
        for name, each in filters.items()
    }


def _fields(found: "WorstCase") -> dict[str, Any]:
    code = int(code_of(found.simulation.result))
    return {
        "lower_bound": found.lower_bound if math.isfinite(found.lower_bound) else None,
        "failure": RESULT_NAMES[code] if code else None,
        "searched": found.searched,
    }


def summary_with(study: Study, found: dict[str, "WorstCase"]) -> str:
    """The attacks get a key of their own, so that whatever reads version 1 finds `filters` as it was."""
    if not found:
        return study.to_json()
    attack = {name: _fields(each) for name, each in found.items()}
    return json.dumps(json.loads(study.to_json()) | {"attack": attack}, indent=2)


def report_with(study: Study, found: dict[str, "WorstCase"]) -> str:
    if not found:
        return str(study)
    rows = [["filter", "worst draw", "under attack", ""]]
    for name, each in found.items():
        worst_draw = float(study[name].error_energy.max())
        rows.append([name, f"{worst_draw:.4g}", f"{each.lower_bound:.4g}", _fields(each)["failure"] or ""])
    searched = ", ".join(next(iter(found.values())).searched)
    heading = f"Error energy under attack over {searched}: a lower bound on the worst case"
    return "\n".join([str(study), "", heading, "", *aligned(rows)])
