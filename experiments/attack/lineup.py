"""A robust filter beside the three Kalman filters that show where its gain comes from."""

import dataclasses
import time
import warnings
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np

import jrobust

from .comparison import N_DRAWS, Contender, print_header, print_row

ON_DRAWS = {"n_draws": 128, "n_validation": 128, "check_attack": False}
UNDER_ATTACK = {"attack": True, "steps": 30, "n_draws": 128, "n_validation": 1024, "rtol": 1e-4}
JUDGE = {"n_starts": 64, "steps": 30, "rtol": 1e-5}
_TUNING_SEED = 0
_JUDGING_SEED = 1000
_SHARE_ON_EVERY_STATE = 1e-3
"""Of the largest entry of the starting `Q`. Tuning cannot grow a direction that starts at zero."""


def baselines(plant: jrobust.Plant, Q: float, R: float) -> dict[str, Contender]:
    """With `G = I`, so that every entry of the noise's covariance is tuned."""
    G = np.asarray(plant.G_at(0.0))
    full_Q = Q * (G @ G.T + _SHARE_ON_EVERY_STATE * np.eye(plant.n_states))
    kalman = jrobust.ExtendedKalmanFilter(plant.replace(G=None), full_Q, R * np.eye(plant.n_outputs))
    return {"kalman": Contender(kalman, ("Q", "R")), "kalman_clip": Contender(kalman, ("Q", "R", "clip"))}


def lineup(plant: jrobust.Plant, Q: float, R: float, drift: float | None = None) -> dict[str, Contender]:
    """For a plant with `ranges`. `drift` is the intensity at which `augment` first takes the parameter to wander."""
    robust = jrobust.ExtendedRobustFilter(plant, Q, R, gamma=100.0, epsilon=0.1)
    return {
        "robust": Contender(robust, ("gamma", "epsilon", "Q", "R")),
        **baselines(plant, Q, R),
        "augment": augmented(plant, Q, R, drift),
    }


def augmented(plant: jrobust.Plant, Q: float, R: float, drift: float | None = None) -> Contender:
    longer = jrobust.augment(plant, drift=drift is not None)
    n_own = plant.G_at(0.0).shape[1]
    n_drifting = longer.G_at(0.0).shape[1] - n_own
    intensities = Q if drift is None else [Q] * n_own + [drift] * n_drifting
    return Contender(jrobust.ExtendedKalmanFilter(longer, intensities, R), ("Q", "R"))


def chosen(options: dict[str, Any], names: Sequence[str]) -> dict[str, Any]:
    """All of them, if none is named."""
    if unknown := set(names) - options.keys():
        raise SystemExit(f"There is no {sorted(unknown)}. Choose among {list(options)}.")
    return {name: options[name] for name in names or options}


def timed_tuning(contender: Contender, data: Any, **effort: Any) -> tuple[jrobust.Tuned, list[Any]]:
    """Also the cells for the CPU and wall seconds, with compilation, and for the values."""
    cpu = time.process_time()
    wall = time.perf_counter()
    with warnings.catch_warnings(action="ignore"):  # The row says as much.
        tuned = jrobust.tune(
            contender.filter, data, over=contender.over, key=jax.random.key(_TUNING_SEED), **effort
        )
    show = lambda value: " ".join(f"{entry:.4g}" for entry in np.ravel(value))
    values = ", ".join(f"{knob} {show(value)}" for knob, value in tuned.values.items())
    if tuned.attack is not None and tuned.attack.loses_track:
        values += "; loses track"
    return tuned, [round(time.process_time() - cpu), round(time.perf_counter() - wall), values]


@dataclasses.dataclass(frozen=True)
class Contest:
    """`effort` holds the arguments of `tune`, which are the same for every contender."""

    contenders: dict[str, Contender]
    scenario: jrobust.Scenario
    effort: dict[str, Any]

    def run(self, only: Sequence[str] = ()) -> None:
        contenders = chosen(self.contenders, only)
        print_header(["Filter", "Random: mean", "Random: worst", "Under attack", "CPU s", "Wall s", "Values"])
        for name, contender in contenders.items():
            tuned, cells = timed_tuning(contender, self.scenario, **self.effort)
            print_row([name, *self._judged(tuned), *cells])

    def _judged(self, tuned: jrobust.Tuned) -> list[float]:
        """On draws and under an attack that had no part in the tuning, with the same keys for every contender."""
        if tuned.attack is not None:
            return [tuned.validation.after.mean, tuned.validation.after.worst, tuned.attack.after]
        key = jax.random.key(_JUDGING_SEED)
        study = jrobust.monte_carlo({"": tuned.filter}, self.scenario, n_draws=N_DRAWS, key=key)
        energies = np.asarray(study[""].error_energy)
        attacked = jrobust.worst_case(tuned.filter, self.scenario, key=key, **JUDGE)
        return [float(energies.mean()), float(energies.max()), attacked.lower_bound]


def run_contests(contests: dict[str, Callable[[], Contest]], arguments: Sequence[str]) -> None:
    """The first argument chooses a contest, and the others choose filters."""
    for name, make in chosen(contests, arguments[:1]).items():
        print(f"\n{name}\n")
        make().run(arguments[1:])
