"""The panels under an estimate: what was measured, what the filter made of it, and the residual."""

from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Float
from matplotlib.axes import Axes

from .._engine.solution import Estimate
from .._model.abstract_plant import AbstractPlant, as_names
from .._model.arguments import check_shape
from .._model.records import AbstractRecord
from .._study.one_draw import Simulation
from ._axes import plain

Columns = Float[np.ndarray, "T m"]


class Outputs(NamedTuple):
    """Each is None where it cannot be known. `deviations` are those that the filter expects of its residuals."""

    ts: Float[np.ndarray, " T"]
    names: tuple[str, ...]
    measured: Columns | None
    residuals: Columns | None
    deviations: Columns | None

    @property
    def n_panels(self) -> int:
        return len(self.names) * ((self.measured is not None) + (self.residuals is not None))

    def draw(self, axes: np.ndarray) -> None:
        panels = iter(axes)
        for i in range(len(self.names)):
            if self.measured is not None:
                self._draw_measured(next(panels), i, self.measured[:, i])
            if self.residuals is not None:
                self._draw_residuals(next(panels), i, self.residuals[:, i])

    def _draw_measured(self, ax: Axes, i: int, measured: np.ndarray) -> None:
        ax.plot(self.ts, measured, ".", color="0.45", markersize=2.5, label="measured")
        if self.residuals is not None:
            predicted = measured - self.residuals[:, i]
            known = ~np.isnan(predicted)
            ax.plot(self.ts[known], predicted[known], color="C2", linewidth=1, label="predicted")
        ax.set_ylabel(plain(self.names[i]))

    def _draw_residuals(self, ax: Axes, i: int, residuals: np.ndarray) -> None:
        ax.axhline(0, color="0.7", linewidth=0.6)
        ax.plot(self.ts, residuals, ".", color="C1", markersize=2.5, label="residual")
        known = ~np.isnan(residuals)
        if self.deviations is not None and known.any():
            width = 2 * self.deviations[known, i]
            # A wide start is cut off, so that the rest can be read.
            reach = 1.1 * max(np.abs(residuals[known]).max(), np.median(width))
            ax.fill_between(self.ts[known], -width, width, color="C1", alpha=0.15, linewidth=0)
            if 0 < reach < np.inf:
                ax.set_ylim(-reach, reach)
        ax.set_ylabel(f"{plain(self.names[i])}\nresidual")


def outputs_of(
    run: Estimate | Simulation, plant: AbstractPlant | None, record: AbstractRecord | None
) -> Outputs:
    found = run.estimate if isinstance(run, Simulation) else run
    measured, us = _measurements(run, record)
    residuals = deviations = None
    # A filter without `P` has no innovations, and its state need not be the plant's.
    has_P = bool(np.any(found.P))
    if has_P and found.innovations is not None and found.innovation_covariances is not None:
        residuals = np.asarray(found.innovations)
        deviations = np.sqrt(np.abs(np.diagonal(found.innovation_covariances, axis1=1, axis2=2)))
    elif has_P and measured is not None and plant is not None:
        us = np.zeros((len(measured), 0)) if us is None else us
        residual = lambda t, x, u, y: plant.residual(y, plant.h_at(t, x, u))
        residuals = np.asarray(jax.jit(jax.vmap(residual))(found.ts, found.x, us, measured))
    n_outputs = next((columns.shape[1] for columns in (measured, residuals) if columns is not None), 0)
    names = None if plant is None or not n_outputs else plant.output_names
    names = as_names(names, "plant.output_names", "y", n_outputs)
    return Outputs(np.asarray(found.ts), names, measured, residuals, deviations)


def _measurements(run: Estimate | Simulation, record: Any) -> tuple[Columns | None, Any]:
    """With the known inputs."""
    if record is None:
        return (np.asarray(run.y), run.u) if isinstance(run, Simulation) else (None, None)
    if not isinstance(record, AbstractRecord):
        raise TypeError("`record` must be the `Samples` or the `Signal` that gave the estimate.")
    check_shape(record.ys.shape, "record.ys", (len(run.ts), None))
    return np.asarray(record.ys), record.us
