"""`design` against the best filter that the other experiments tune by hand: `python -m experiments.design [CASE ...]`.

Both are judged alike, by draws and an attack that neither has seen, or on the second half of a log. The logs need
`JROBUST_DATA`. The time of a design includes its compilations only in the first case of a process.
"""

import dataclasses
import os
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import numpy as np

import jrobust

from .attack import comparison
from .attack.cases import ranges
from .attack.lineup import JUDGE, Contender, chosen, lineup, timed_tuning
from .common import machine
from .measured import halves, pendulum_log, robot_log

TARGET_RATIO = 1.1
TARGET_SECONDS = 300
"""For the pendulum, on two cores."""
_JUDGING_SEED = 1000


@dataclasses.dataclass(frozen=True)
class Case:
    """`by_hand` gives the filters to beat, and `judge` the figure of a filter."""

    plant: Any
    data: Any
    Q: Any
    R: Any
    by_hand: Callable[[], dict[str, Any]]
    judge: Callable[[Any], float]


def on_scenario(
    scenario: jrobust.Scenario, Q: Any, R: Any, by_hand: Any, search: dict[str, Any] = JUDGE
) -> Case:
    def worst_energy(filter: Any) -> float:
        key = jax.random.key(_JUDGING_SEED)
        study = jrobust.monte_carlo(
            {"": filter}, scenario, n_draws=comparison.N_DRAWS, key=key, rtol=search["rtol"]
        )
        attacked = jrobust.worst_case(filter, scenario, key=key, **search)
        return max(attacked.lower_bound, float(study[""].error_energy.max()))

    return Case(scenario.plant, scenario, Q, R, by_hand, worst_energy)


def on_log(plant: Any, log: Any, Q: Any, R: Any, contenders: dict[str, Contender]) -> Case:
    """The design gets the first half alone, and holds back a part of that."""
    if "JROBUST_DATA" not in os.environ:
        raise SystemExit("Set JROBUST_DATA to the folder of measured data.")
    first, second, duration = halves(**log(Path(os.environ["JROBUST_DATA"])))

    def by_hand() -> dict[str, Any]:
        return {
            name: timed_tuning(each, first, validation=second)[0].filter for name, each in contenders.items()
        }

    def rms_error(filter: Any) -> float:
        found = jrobust.estimate(filter, second.record, x0=second.x0, P0=second.P0)
        squares = np.nan_to_num(second.reference - found.z) ** 2
        return float(np.sqrt(np.sum(second.durations * squares) / duration))

    return Case(plant, first, Q, R, by_hand, rms_error)


def from_contest(name: str, winner: str, Q: float, R: float) -> Case:
    """`winner` is that of `experiments.attack ranges`."""
    contest = ranges.CONTESTS[name]()
    by_hand = lambda: {
        winner: timed_tuning(contest.contenders[winner], contest.scenario, **contest.effort)[0].filter
    }
    return on_scenario(contest.scenario, Q, R, by_hand)


def fm() -> Case:
    problem = jrobust.problems.fm()
    survivor = lambda: {"survivor": problem.filters["survivor"]}
    return on_scenario(problem.scenario, 0.02, 0.01, survivor, comparison.JUDGE)


def built_in_pendulum() -> Case:
    """For its time. No experiment tunes on this scenario."""
    return on_scenario(jrobust.problems.pendulum().scenario, 1.0, 1e-6, dict)


def real_pendulum() -> Case:
    fitted = jrobust.problems.pendulum().plant
    mass = 1.3 * float(fitted.params["m2"])
    plant = fitted.replace(params={"m2": mass}, uncertainty=None, ranges={"m2": (0.7 * mass, 1.3 * mass)})
    return on_log(plant, pendulum_log, 1.0, 1e-6, {"augment": lineup(plant, Q=1.0, R=1e-6)["augment"]})


def real_robot() -> Case:
    problem = jrobust.problems.robot()
    kalman = problem.filters["kalman"]
    contenders = {
        "kalman": Contender(kalman, ("Q",)),
        "robust": Contender(problem.filters["robust"], ("gamma", "epsilon", "Q")),
    }
    return on_log(problem.plant, robot_log, kalman.Q, kalman.R, contenders)


CASES = {
    "built_in_pendulum": built_in_pendulum,
    "fm": fm,
    "pendulum": lambda: from_contest("pendulum", "augment", 0.1, 1e-6),
    "pendulum_varying": lambda: from_contest("pendulum_varying", "robust", 0.1, 1e-6),
    "motor": lambda: from_contest("motor", "augment", 1e-5, 1e-4),
    "motor_varying": lambda: from_contest("motor_varying", "augment", 1e-5, 1e-4),
    "real_pendulum": real_pendulum,
    "real_robot": real_robot,
}


def measure(name: str, case: Case) -> None:
    cpu = time.process_time()
    result = jrobust.design(case.plant, case.data, Q=case.Q, R=case.R, key=jax.random.key(0))
    cpu = time.process_time() - cpu
    print(f"\n## {name}\n\n{result}\n\n{result.code}\n")
    print(
        f"Wall {result.seconds:.0f} s (target for the pendulum: {TARGET_SECONDS}), CPU {cpu:.0f} s",
        flush=True,
    )
    if rivals := {rival: case.judge(filter) for rival, filter in case.by_hand().items()}:
        own = case.judge(result.best.filter)
        best = min(rivals, key=rivals.__getitem__)
        ratio = own / rivals[best]
        outcome = "met" if ratio <= TARGET_RATIO else "MISSED"
        print(
            f"Designed {own:.4g}, by hand {rivals[best]:.4g} ({best}): {ratio:.3f} times, {outcome}",
            flush=True,
        )


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    print(machine())
    for name, make in chosen(CASES, sys.argv[1:]).items():
        measure(name, make())
