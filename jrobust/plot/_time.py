"""Plots against time."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array
from matplotlib.axes import Axes

from .._engine.diagnostics import Diagnostics
from .._engine.solution import Estimate
from .._model.abstract_plant import AbstractPlant, as_names, wrap
from .._model.arguments import as_shaped
from .._model.records import AbstractRecord
from .._study.one_draw import Simulation
from ._axes import plain, single_axes, stacked_axes
from ._outputs import outputs_of

_MOST_BAND_POINTS = 5000


def _unpacked(run: Estimate | Simulation, plant: AbstractPlant | None, reference: Any) -> tuple[Any, ...]:
    """The estimate, its states' names, and its errors, which are NaN where the truth is unknown."""
    found = run.estimate if isinstance(run, Simulation) else run
    n = found.x.shape[1]
    if reference is None and isinstance(run, Simulation) and run.x.shape[1] <= n:
        reference = np.pad(run.x, ((0, 0), (0, n - run.x.shape[1])), constant_values=np.nan)
    reference = np.full(found.x.shape, np.nan) if reference is None else reference
    reference = as_shaped(reference, "reference", found.x.shape, finite=False)
    names = as_names(None if plant is None else plant.state_names, "plant.state_names", "x", n)
    if plant is not None and plant.space is not None:
        return (
            found,
            names,
            np.asarray(jax.jit(jax.vmap(lambda *row: plant.state_error(*row)))(reference, found.x)),
        )
    if found.P.shape[1] != n:
        raise ValueError("This estimate has a quaternion or another manifold, so pass its `plant` too.")
    return found, names, np.asarray(wrap(reference - found.x, () if plant is None else plant.angle_states))


def _deviations(found: Estimate) -> np.ndarray:
    return np.sqrt(np.abs(np.diagonal(found.P, axis1=1, axis2=2)))


def _in_states(
    found: Estimate, plant: AbstractPlant | None, error: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The truth, on the estimate's side of an angle's turn or a quaternion's sign, and each state's deviation."""
    if plant is None or plant.space is None:
        return np.asarray(found.x) + error, _deviations(found)

    def row(x: Array, P: Array, error: Array) -> tuple[Array, Array]:
        basis = jax.jacfwd(lambda step: plant.moved(x, step))(jnp.zeros_like(error))
        return plant.moved(x, error), jnp.sqrt(jnp.abs(jnp.diag(basis @ P @ basis.T)))

    return jax.device_get(jax.jit(jax.vmap(row))(found.x, found.P, error))


def _panels(
    found: Estimate,
    names: tuple[str, ...],
    centres: np.ndarray,
    deviations: np.ndarray,
    shown: np.ndarray,
    axes: Any,
) -> np.ndarray:
    """One panel for each state, with the band ±2√P. A wide start is cut off, so that the rest can be read."""
    axes, ts = stacked_axes(axes, len(names)), np.asarray(found.ts)
    widths = 2 * deviations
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
    layout = {"ncols": min(4, int(axes[0].get_figure(root=True).get_figwidth() / 1.7) or 1), "frameon": False}
    axes[0].legend(entries.values(), entries, loc="lower left", bbox_to_anchor=(0, 1), **layout)
    return axes


def estimate(
    run: Estimate | Simulation,
    plant: AbstractPlant | None = None,
    *,
    reference: Any = None,
    record: AbstractRecord | None = None,
    axes: Any = None,
) -> np.ndarray:
    """Each state's estimate, beside the truth of a simulation or a `reference` of shape `(T, n)`.

    Below the states, each output has a panel for its measurements, from the simulation or the `record`, and one for
    its residuals. Those are the innovations of samples, and otherwise `y − h(x̂)`.

    `plant` supplies the names, the angles and `h`. The band is a confidence band only for a Kalman filter. `axes`
    may have one for each state, which leaves the outputs out, or one for every panel. Those of the states are returned.
    """
    found, names, error = _unpacked(run, plant, reference)
    ts, x = np.asarray(found.ts), np.asarray(found.x)
    outputs = outputs_of(run, plant, record)
    n_panels = (
        len(names) if axes is not None and np.size(axes) == len(names) else len(names) + outputs.n_panels
    )
    every = stacked_axes(axes, n_panels)
    truth, deviations = _in_states(found, plant, error)
    axes = _panels(found, names, x, deviations, np.stack([x, truth]), every[: len(names)])
    if n_panels > len(names):
        outputs.draw(every[len(names) :])
        axes[-1].set_xlabel("")
        every[-1].set_xlabel("time")
    for i, ax in enumerate(axes):
        ax.plot(ts, x[:, i], color="C0", linewidth=1.2, label="estimate")
        if (known := ~np.isnan(truth[:, i])).any():
            ax.plot(ts[known], truth[known, i], "k--", linewidth=0.8, label="truth")
        if found.rejected is not None and (rejected := np.asarray(found.rejected)).any():
            ax.plot(ts[rejected], x[rejected, i], "x", color="C3", markersize=4, label="rejected sample")
    _legend_above(every)
    return axes


def errors(
    run: Estimate | Simulation, plant: AbstractPlant | None = None, *, reference: Any = None, axes: Any = None
) -> np.ndarray:
    """Each state's error, or a quaternion's rotation vector, with arguments as for `estimate`."""
    found, names, error = _unpacked(run, plant, reference)
    if np.isnan(error).all():
        raise ValueError(
            "There are no errors to plot. Pass a `Simulation`, or the true states as `reference`."
        )
    names = names if plant is None else plant.error_names
    axes = _panels(found, names, np.zeros_like(error), _deviations(found), error, axes)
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
