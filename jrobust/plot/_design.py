"""Plots that compare filters and their parameters."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm

from .._linear.response import ErrorResponse
from .._study.study import Study
from .._tuning.feasibility import FeasibleRegion
from .._tuning.margin import Margin
from .._tuning.tuned import Tuned
from .._tuning.worst_case import WorstCase
from ._axes import plain, single_axes, stacked_axes

_MOST_DOTS = 4096


def study(results: Study, *, attacks: Mapping[str, WorstCase] | None = None, ax: Axes | None = None) -> Axes:
    """Each filter's error energies side by side, with the median, the worst and the count of failures.

    `attacks` adds what `worst_case` found, by the filters' names.
    """
    attacks = attacks or {}
    if unknown := attacks.keys() - set(results):
        raise ValueError(f"`attacks` names {sorted(unknown)}, but the study has {list(results)}.")
    ax, labels = single_axes(ax), []
    for position, (name, draws) in enumerate(results.items()):
        every = np.asarray(draws.error_energy)
        failed, finite = int(np.isinf(every).sum()), every[np.isfinite(every)]
        attacked = attacks[name].lower_bound if name in attacks else np.nan
        notes = [f"{failed:,} failed"] * bool(failed) + ["fails under attack"] * bool(np.isinf(attacked))
        labels.append("\n".join([plain(name), *notes]))
        if not len(finite):
            continue
        dots = np.append(finite[:_MOST_DOTS], finite.max())
        spread = np.random.default_rng(0).uniform(-0.28, 0.28, len(dots))
        ax.plot(
            position + spread,
            dots,
            ".",
            markersize=3,
            alpha=min(0.8, 20 / len(dots) ** 0.5),
            markeredgewidth=0,
        )
        marks = (np.median(every), "0.3", "median"), (every.max(), "k", "worst"), (attacked, "C3", "attack")
        for value, colour, text in marks:
            if np.isfinite(value):
                ax.hlines(value, position - 0.32, position + 0.32, color=colour, linewidth=1.2, zorder=3)
                box = {"facecolor": "white", "alpha": 0.7, "linewidth": 0, "pad": 1}
                place = {"xytext": (0, 4), "textcoords": "offset points", "ha": "center"}
                ax.annotate(f"{text} {value:.3g}", (position, value), fontsize=9, bbox=box, **place)
    ax.set_xticks(range(len(labels)), labels)
    ax.set(xlim=(-0.5, len(labels) - 0.5), ylabel="error energy")
    if any(np.any(np.isfinite(draws.error_energy) & (draws.error_energy > 0)) for draws in results.values()):
        ax.set_yscale("log")
    ax.margins(y=0.1)
    return ax


def tuning(tuned: Tuned, *, axes: Any = None) -> np.ndarray:
    """The risk at each step, and below it the tuned values. A matrix shows its diagonal.

    A dashed line marks the step that was chosen.
    """
    axes = stacked_axes(axes, 1 + len(tuned.history))
    axes[0].plot(tuned.losses, color="k")
    axes[0].set_ylabel("training risk")
    for ax, (name, values) in zip(axes[1:], tuned.history.items()):
        is_square = values.ndim == 3 and values.shape[1] == values.shape[2]
        values = np.diagonal(values, axis1=1, axis2=2) if is_square else values.reshape(len(values), -1)
        ax.plot(values)
        is_wide = (values > 0).all() and values.max() > 10 * values.min()
        ax.set(ylabel=plain(name), yscale="log" if is_wide else "linear")
    if tuned.chosen_step is not None:
        for ax in axes:
            ax.axvline(
                tuned.chosen_step, color="C3", linestyle="--", label=f"chosen: step {tuned.chosen_step}"
            )
        axes[0].legend()
    axes[-1].set_xlabel("step")
    return axes


def margin(margins: Margin | Mapping[str, Margin], *, ax: Axes | None = None) -> Axes:
    """The worst energy found against the factor on the uncertainty, for one result of `margin` or several by name.

    A dot marks where each passes its limit. A cross on the top edge marks where its run fails.
    """
    named = margins if isinstance(margins, Mapping) else {"": margins}
    if not named or not all(isinstance(each, Margin) for each in named.values()):
        raise TypeError("`margins` must be a result of `jrobust.margin`, or a dict of them by name.")
    ax = single_axes(ax)
    lines = []
    for name, each in named.items():
        bound = f"margin ≤ {each.factor:.3g}" if np.isfinite(each.factor) else "limit not reached"
        shown = np.where(np.isfinite(each.energies) & (each.energies > 0), each.energies, np.nan)
        (line,) = ax.plot(each.factors, shown, ".-", label=f"{plain(name)}: {bound}" if name else bound)
        lines.append(line)
        if np.isfinite(each.factor):
            ax.plot(each.factor, each.limit, "o", color=line.get_color())
        if len(failing := each.factors[np.isinf(each.energies)]):
            place = {"transform": ax.get_xaxis_transform(), "clip_on": False}
            ax.plot(failing, np.ones(len(failing)), "x", color=line.get_color(), **place)
    for limit in {each.limit for each in named.values()}:
        ax.axhline(limit, color="0.5", linestyle="--", linewidth=0.8)
    ax.axvline(1, color="0.5", linewidth=0.8)
    ax.set(
        xlabel="factor on the uncertainty (1: as specified)", ylabel="worst error energy found", yscale="log"
    )
    # Left to itself, a legend skips a name that starts with an underscore.
    ax.legend(lines, [str(line.get_label()) for line in lines])
    return ax


def feasible_region(region: FeasibleRegion, *, ax: Axes | None = None) -> Axes:
    """The worst energy over γ and ε or μ. Where no filter exists, it is grey."""
    ax, energy = single_axes(ax), np.ma.masked_where(~region.feasible, region.worst_energy)
    if region.feasible.any():
        edges = [_log_edges(values) for values in (region.gammas, region.scales)]
        mesh = ax.pcolormesh(*edges, energy, norm=LogNorm() if energy.min() > 0 else None, cmap="viridis_r")
        ax.figure.colorbar(mesh, ax=ax, label="worst error energy")
    symbol = {"epsilon": "ε", "mu": "μ"}[region.scale_name]
    ax.set(
        xscale="log",
        yscale="log",
        xlabel="γ",
        ylabel=symbol,
        facecolor="0.88",
        title="Grey: no filter exists",
    )
    return ax


def _log_edges(centres: np.ndarray) -> np.ndarray:
    logarithms = np.log(np.minimum(centres, 10 * centres[np.isfinite(centres)].max(initial=1)))
    padded = (
        np.pad(logarithms, 1, "reflect", reflect_type="odd") if len(centres) > 1 else logarithms + [-1, 0, 1]
    )
    return np.exp((padded[:-1] + padded[1:]) / 2)


def gain(response: ErrorResponse, *, label: str | None = None, ax: Axes | None = None) -> Axes:
    """The gain from noise to error against frequency: the worst over the uncertainty, and the range below it."""
    ax, omegas, gains = single_axes(ax), np.asarray(response.omegas), np.asarray(response.gain)
    peak = f"peak {float(response.worst):.4g}"
    (line,) = ax.semilogx(omegas, gains.max(0), label=f"{label}: {peak}" if label else peak)
    ax.fill_between(omegas, gains.min(0), gains.max(0), color=line.get_color(), alpha=0.15, linewidth=0)
    ax.set(xlabel="frequency (rad per unit time)", ylabel="gain from w to z − ẑ")
    ax.legend()
    return ax
