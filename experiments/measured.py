"""Tune on the first half of each real log, and judge on the second: `python -m experiments.measured FOLDER`."""

import sys
from pathlib import Path
from typing import Any

import jax
import numpy as np

import jrobust
from experiments.common import markdown


def pendulum_log(folder: Path) -> dict[str, Any]:
    """The arguments of `halves`. Only the lower arm's angle is scored."""
    log = jrobust.read_log(
        folder / "double_pendulum.csv", jrobust.problems.pendulum().plant, reference=["theta2"]
    )
    return {
        "log": log,
        "reference": np.pad(log.reference, ((0, 0), (1, 2)), constant_values=np.nan),
        "settle": 2,
        "x0": [log.ys[0, 0], np.pi, 0, 0],
        "P0": [0.01, 0.25, 64, 64],
    }


def robot_log(folder: Path) -> dict[str, Any]:
    robot = jrobust.problems.robot()
    log = jrobust.read_log(folder / "labyrinth_uwb.csv", robot.plant, reference=["x_true", "y_true"])
    return {
        "log": log,
        "reference": log.reference,
        "settle": 20,
        "x0": [*log.reference[0], 0],
        "P0": robot.scenario.P0,
    }


def halves(
    log: Any, reference: np.ndarray, settle: float, **start: Any
) -> tuple[jrobust.Recording, jrobust.Recording, float]:
    """The half to tune on, the half to judge on, and the latter's duration."""
    record = log.samples()
    half = len(log.ts) // 2
    first = jrobust.Recording(record[:half], reference=reference[:half], start=settle, **start)
    second = jrobust.Recording(record, reference=reference, start=log.ts[half], **start)
    return first, second, float(log.ts[-1] - log.ts[half])


def compare(name: str, filters: dict[str, Any], data: dict[str, Any]) -> list[list[Any]]:
    first, second, duration = halves(**data)
    rows = []
    for label, over in (("kalman", ("Q",)), ("robust", ("gamma", "epsilon", "Q"))):
        tuned = jrobust.tune(filters[label], first, over=over, validation=second, key=jax.random.key(0))
        energies = np.array([tuned.validation.before.worst, tuned.validation.after.worst])
        rows.append([name, label, ", ".join(over), *np.sqrt(energies / duration)])
    return rows


def main(folder: Path) -> None:
    jax.config.update("jax_enable_x64", True)
    plant = jrobust.problems.pendulum().plant
    filters = {
        "kalman": jrobust.ExtendedKalmanFilter(plant, [1, 1], 1e-6),
        "robust": jrobust.ExtendedRobustFilter(plant, [1, 1], 1e-6, 100, 1, bias=False),
    }
    rows = compare("Pendulum, rad", filters, pendulum_log(folder))
    rows += compare("Robot, m", jrobust.problems.robot().filters, robot_log(folder))
    print(markdown(["Log", "Filter", "Tuned", "RMS error before", "After"], rows))


if __name__ == "__main__":
    main(Path(sys.argv[1]))
