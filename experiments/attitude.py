"""Attitude on the trials of BROAD in a folder: `python -m experiments.attitude FOLDER [--tune]`.

With `--tune` it searches for the `"moving"` filter's weights, on all the trials and then leaving out each in turn.
"""

import argparse
import functools
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import scipy.io
from scipy.spatial.transform import Rotation

import jrobust
from experiments.common import markdown

ROWS_AT_REST = 200
# Where the search starts, and how far each of its moves goes.
FIRST_GUESS = {
    "frequency": 3.0,
    "gyro_scale": 2e-7,
    "jerk": 3000.0,
    "acc": 1.0,
    "mag": 200.0,
    "per_distortion": 100.0,
}
FACTOR = 4
LEAST_GAIN = 0.01


class Trial(NamedTuple):
    ts: Any
    gyr: Any
    ys: Any
    truth: Any
    counts: Any
    q0: Any
    field: Any


def load(path: Path, rows: int = 0) -> Trial:
    """Padded to `rows` with rows that do not count, so that trials can run side by side."""
    data = scipy.io.loadmat(path, squeeze_me=True)
    acc, mag = data["imu_acc"], data["imu_mag"]
    up, field = acc[:ROWS_AT_REST].mean(0), mag[:ROWS_AT_REST].mean(0)
    east = np.cross(field, up)
    to_earth = np.array([axis / np.linalg.norm(axis) for axis in (east, np.cross(up, east), up)])
    counts = (data["movement"] > 0) & ~np.isnan(data["opt_quat"][:, 0])
    rows = max(rows, len(acc))
    padded = lambda column, mode: np.pad(column, [(0, rows - len(acc))] + [(0, 0)] * (column.ndim - 1), mode)
    return Trial(
        np.arange(rows) / data["sampling_rate"],
        *(padded(column, "edge") for column in (data["imu_gyr"], np.hstack([acc, mag]), data["opt_quat"])),
        counts=padded(counts, "constant"),
        q0=Rotation.from_matrix(to_earth).as_quat(scalar_first=True),
        field=to_earth @ field,
    )


def rms_degrees(filter: Any, trial: Trial, hold: str = "backward", **options: Any) -> Any:
    """The angle to the optical reference, while the sensor moves."""
    filter = eqx.tree_at(lambda filter: filter.plant.params["field"], filter, jnp.asarray(trial.field))
    start = {"x0": jnp.append(trial.q0, jnp.zeros(3)), "P0": [4e-3] * 3 + [1e-4] * 3}
    record = jrobust.Samples(trial.ts, trial.ys, trial.gyr, hold=hold)
    q = jrobust.estimate(filter, record, **start, **options).x[:, :4]
    angles = 2 * jnp.arccos(jnp.minimum(jnp.abs(jnp.sum(q * trial.truth, 1)), 1))
    return jnp.degrees(jnp.sqrt(jnp.mean(angles**2, where=trial.counts)))


def with_weights(filter: Any, values: dict[str, Any]) -> Any:
    def place(filter: Any, name: str) -> Any:
        owners = filter.plant.params, vars(filter.Q), vars(filter.R)
        return next(owner[name] for owner in owners if name in owner)

    return eqx.tree_at(lambda filter: [place(filter, name) for name in values], filter, list(values.values()))


def compass_search(loss: Callable[[tuple[int, ...]], float], size: int) -> tuple[int, ...]:
    """On whole numbers, so that the searches share most of their runs, though none sees its held-out trial."""
    point = (0,) * size
    moved = True
    while moved:
        moved = False
        for move in np.vstack([np.eye(size, dtype=int), -np.eye(size, dtype=int)]):
            if loss(trial := tuple((point + move).tolist())) < (1 - LEAST_GAIN) * loss(point):
                point, moved = trial, True
    return point


def tuned_rows(filter: Any, trials: list[Trial]) -> list[list[Any]]:
    stacked = jax.tree.map(lambda *columns: np.stack(columns), *trials)
    one = lambda values, trial: rms_degrees(with_weights(filter, values), trial, throw=False, rtol=1e-4)
    run = jax.jit(jax.vmap(one, (None, 0)))
    values_at = lambda point: {
        name: guess * FACTOR**k for (name, guess), k in zip(FIRST_GUESS.items(), point)
    }
    errors = functools.cache(lambda point: np.nan_to_num(run(values_at(point), stacked), nan=np.inf))
    search = lambda used: compass_search(lambda point: errors(point)[used].mean(), len(FIRST_GUESS))
    index = np.arange(len(trials))
    best = search(index)
    print("Tuned on all:", values_at(best), flush=True)
    held_out = [errors(search(index != i))[i] for i in index]
    return [["moving, tuned on all", *errors(best)], ["moving, tuned without that trial", *held_out]]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--tune", action="store_true")
    arguments = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    paths = sorted(arguments.folder.glob("*.mat"))
    if not paths:
        parser.error(f"{arguments.folder} has no .mat files. They are in github.com/dlaidig/broad.")
    longest = max(len(load(path).ts) for path in paths)
    trials = [load(path, longest) for path in paths]
    filters = jrobust.problems.attitude().filters
    runs = ("kalman", "forward"), ("kalman", "backward"), ("unscented", "backward"), ("moving", "backward")
    rows = [
        [f"{name}, {hold}", *(rms_degrees(filters[name], trial, hold) for trial in trials)]
        for name, hold in runs
    ]
    rows += tuned_rows(filters["moving"], trials) if arguments.tune else []
    cells = [[name, *map(float, errors), float(np.mean(errors))] for name, *errors in rows]
    print(markdown(["RMS error, degrees", *(path.name[:2] for path in paths), "Mean"], cells))


if __name__ == "__main__":
    main()
