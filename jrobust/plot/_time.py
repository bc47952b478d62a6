"""Plots against time."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes

from .._engine.diagnostics import Diagnostics
from .._engine.solution import Estimate
from .._model.abstract_plant import AbstractPlant, as_names, wrap
from .._model.arguments import as_shaped
from .._study.one_draw import Simulation
from ._axes import plain, single_axes, stacked_axes

_MOST_BAND_POINTS = 5000


def _unpacked(run: Estimate | Simulation, plant: AbstractPlant | None, reference: Any) -> tuple[Any, ...]:
    """The estimate, its states' names, and its errors, which are NaN where the truth is unknown."""
    found = run.estimate if isinstance(run, Simulation) else run
    n = found.x.shape[1]
    if reference is None and isinstance(run, Simulation) and run.x.shape[1] <= n:
        reference = np.pad(run.x, ((0, 0), (0, n - run.x.shape[1])), constant_values=np.nan)
    reference = np.full(found.x.shape, np.nan) if reference is None else reference
    error = as_shaped(reference, "reference", found.x.shape, finite=False) - found.x
    names = as_names(None if plant is None else plant.state_names, "plant.state_names", "x", n)
    return found, names, np.asarray(wrap(error, () if plant is None else plant.angle_states))


def _panels(
    found: Estimate, names: tuple[str, ...], centres: np.ndarray, shown: np.ndarray, axes: Any
) -> np.ndarray:
    """One panel for each state, with the band ±2√P. A wide start is cut off, so that the rest can be read."""
    axes, ts = stacked_axes(axes, len(names)), np.asarray(found.ts)
    widths = 2 * np.sqrt(np.abs(np.diagonal(found.P, axis1=1, axis2=2)))
    some = slice(None, None, 1 + len(ts) // _MOST_BAND_POINTS)
    for i, ax in enumerate(axes):
        low, high = centres[:, i] - widths[:, i], centres[:, i] + widths[:, i]
        ax.fill_between(ts[some], low[some], high[some], color="C0", alpha=0.2, linewidth=0, label="±2√P")
        visible = np.concatenate([shown[..., i].ravel(), low[len(ts) // 10 :], high[len(ts) // 10 :]])
        visible = visible[np.isfinite(visible)]
        if len(visible) and (margin := 0.08 * np.ptp(visible)):
            ax.set_ylim(visible.min() - margin, visible.max() + margin)
        if np.isfinite(found.t_fail):
            ax.axvline(float(found.t_fail), color="C3", label="failure")
        ax.set_ylabel(plain(names[i]))
    axes[-1].set_xlabel("time")
    return axes


def _legend_above(axes: np.ndarray) -> np.ndarray:
    entries = {label: handle for ax in axes for handle, label in zip(*ax.get_legend_handles_labels())}
    axes[0].legend(entries.values(), entries, loc="lower left", bbox_to_anchor=(0, 1), ncols=5, frameon=False)
    return axes


def estimate(
    run: Estimate | Simulation, plant: AbstractPlant | None = None, *, reference: Any = None, axes: Any = None
) -> np.ndarray:
    """Each state's estimate, beside the truth of a simulation or a `reference` of shape `(T, n)`.

    `plant` supplies the names and the angles. The band is a confidence band only for a Kalman filter.
    """
    found, names, error = _unpacked(run, plant, reference)
    ts, x = np.asarray(found.ts), np.asarray(found.x)
    axes = _panels(found, names, x, np.stack([x, x + error]), axes)
    for i, ax in enumerate(axes):
        ax.plot(ts, x[:, i], color="C0", linewidth=1.2, label="estimate")
        if (known := ~np.isnan(error[:, i])).any():
            ax.plot(ts[known], (x + error)[known, i], "k--", linewidth=0.8, label="truth")
        if found.rejected is not None and (rejected := np.asarray(found.rejected)).any():
            ax.plot(ts[rejected], x[rejected, i], "x", color="C3", markersize=4, label="rejected sample")
    return _legend_above(axes)


def errors(
    run: Estimate | Simulation, plant: AbstractPlant | None = None, *, reference: Any = None, axes: Any = None
) -> np.ndarray:
    """Each state's error, with arguments as for `estimate`."""
    found, names, error = _unpacked(run, plant, reference)
    if np.isnan(error).all():
        raise ValueError(
            "There are no errors to plot. Pass a `Simulation`, or the true states as `reference`."
        )
    axes = _panels(found, names, np.zeros_like(error), error, axes)
    for ax, column in zip(axes, error.T):
        known = ~np.isnan(column)
        ax.plot(np.asarray(found.ts)[known], column[known], color="C1", linewidth=1, label="truth − estimate")
    return _legend_above(axes)


def innovations(report: Diagnostics, *, ax: Axes | None = None) -> Axes:
    """The normalised innovations squared, in their chi-square band."""
    if report.nis is None:
        raise ValueError("These diagnostics have no innovations, which come only from `Samples`.")
    ax, used = single_axes(ax), ~np.isnan(report.nis.values)
    ts, nis, label = report.ts[used], report.nis, f"{report.confidence:.0%} band"
    ax.fill_between(ts, nis.low[used], nis.high[used], step="mid", alpha=0.2, linewidth=0, label=label)
    ax.plot(ts, nis.values[used], ".", markersize=2, label=f"{nis.inside:.1%} inside")
    ax.set(xlabel="time", ylabel="normalised innovation squared", yscale="log")
    ax.legend(loc="lower right")
    return ax
