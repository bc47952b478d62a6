"""Tune on the first half of each real log, and judge on the second: `python -m experiments.measured FOLDER`."""

import sys
from pathlib import Path
from typing import Any

import jax
import numpy as np

import jrobust
from experiments.common import markdown


def compare(
    name: str, filters: dict[str, Any], log: Any, reference: np.ndarray, settle: float, **start: Any
) -> list[list[Any]]:
    record, half = log.samples(), len(log.ts) // 2
    first = jrobust.Recording(record[:half], reference=reference[:half], start=settle, **start)
    second = jrobust.Recording(record, reference=reference, start=log.ts[half], **start)
    rms = lambda energy: (energy / (log.ts[-1] - log.ts[half])) ** 0.5
    rows = []
    for label, over in (("kalman", ("Q",)), ("robust", ("gamma", "epsilon", "Q"))):
        tuned = jrobust.tune(filters[label], first, over=over, validation=second, key=jax.random.key(0))
        rows.append(
            [
                name,
                label,
                ", ".join(over),
                rms(tuned.validation.before.worst),
                rms(tuned.validation.after.worst),
            ]
        )
    return rows


def main(folder: Path) -> None:
    jax.config.update("jax_enable_x64", True)
    pendulum, robot = jrobust.problems.pendulum(), jrobust.problems.robot()
    log = jrobust.read_log(folder / "double_pendulum.csv", pendulum.plant, reference=["theta2"])
    lower_arm = np.pad(log.reference, ((0, 0), (1, 2)), constant_values=np.nan)
    start, rows = {"x0": [log.ys[0, 0], np.pi, 0, 0], "P0": [0.01, 0.25, 64, 64]}, []
    for name, factor in (("Pendulum, rad", 1.0), ("Pendulum with m2 30% high, rad", 1.3)):
        plant = pendulum.plant.replace(params={"m2": factor * pendulum.plant.params["m2"]})
        filters = {
            "kalman": jrobust.ExtendedKalmanFilter(plant, [1, 1], 1e-6),
            "robust": jrobust.ExtendedRobustFilter(plant, [1, 1], 1e-6, 100, 1, bias=False),
        }
        rows += compare(name, filters, log, lower_arm, 2, **start)
    log = jrobust.read_log(folder / "labyrinth_uwb.csv", robot.plant, reference=["x_true", "y_true"])
    rows += compare(
        "Robot, m", robot.filters, log, log.reference, 20, x0=[*log.reference[0], 0], P0=robot.scenario.P0
    )
    print(markdown(["Log", "Filter", "Tuned", "RMS error before", "After"], rows))


if __name__ == "__main__":
    main(Path(sys.argv[1]))
