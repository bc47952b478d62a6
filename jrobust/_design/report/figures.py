"""The report's pictures, each as an SVG inside an address."""

import base64
import io
import re
import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from ... import plot
from ..._engine.diagnostics import Diagnostics
from ..._engine.solution import Estimate
from ..._model.abstract_plant import AbstractPlant
from ..._study.one_draw import Simulation
from ..._tuning.margin import Margin
from ..._tuning.recorded import Recording
from ..._tuning.worst_case import WorstCase
from ...plot._axes import plain
from ..evidence import Evidence

STYLE = (
    "default",
    {"svg.fonttype": "none", "svg.hashsalt": "jrobust", "font.size": 10.5, "legend.fontsize": 9},
)
"""Text stays text, so that the browser finds a font for any name."""

_WIDTH = 5.4
"""In inches. It is legible on a telephone, and two fit side by side on a desk."""
_PANEL_HEIGHT = 1.15
_MOST_VECTOR_POINTS = 400
_MOST_IN_LEGEND = 10
_LONGEST_LABEL = 22
_NOT_IN_XML = re.compile("[\x00-\x08\x0b\x0c\x0e-\x1f\ufffe\uffff]")


def distributions(evidence: Sequence[Evidence], measure: str) -> str:
    figure = _figure(1.1 + 0.42 * len(evidence))
    ax = figure.subplots()
    for place, each in enumerate(evidence):
        spread = np.random.default_rng(0).uniform(-0.27, 0.27, len(each.scores))
        is_few = len(each.scores) < _MOST_VECTOR_POINTS
        dots = {"markersize": 8 if is_few else 4, "alpha": 0.7 if is_few else 0.3, "markeredgewidth": 0}
        ax.plot(each.scores, place + spread, ".", color="C0", **dots)
        ax.plot(each.mean, place, "|", color="k", markersize=18, markeredgewidth=1.5, label="mean")
        if each.attack is not None and np.isfinite(each.attack):
            ax.plot(each.attack, place, "D", color="C3", markersize=5, label="under attack")
    ax.set_yticks(range(len(evidence)), [_label(each.name) for each in evidence])
    is_positive = all((each.scores > 0).all() for each in evidence)
    ax.set(ylim=(len(evidence) - 0.5, -0.5), xlabel=measure, xscale="log" if is_positive else "linear")
    ax.tick_params(axis="x", which="minor", labelrotation=45, labelsize=8)
    entries = dict(zip(*reversed(ax.get_legend_handles_labels())))
    figure.legend(entries.values(), entries, loc="outside upper right", ncols=2, frameon=False)
    return _as_address(figure)


def margins(named: Mapping[str, Margin]) -> str:
    figure = _figure(3.6)
    plot.margin(named, ax=figure.subplots())
    return _as_address(figure)


def attack(worst: WorstCase, plant: AbstractPlant) -> str:
    """The error, and below it each signal that the adversary moved."""
    run = worst.simulation
    signals = {"error": run.error} | {name: _signal(run, name, plant) for name in worst.searched}
    signals = {name: signal for name, signal in signals.items() if signal is not None}
    figure = _figure(1.8 + _PANEL_HEIGHT * len(signals))
    axes = figure.subplots(len(signals), sharex=True, squeeze=False)[:, 0]
    for ax, (name, signal) in zip(axes, signals.items()):
        style = "default" if name == "error" else "steps-post"
        ax.plot(run.ts, np.reshape(signal, (len(run.ts), -1)), linewidth=1, drawstyle=style)
        ax.set_ylabel(_label(name.removeprefix("params.")))
    n_errors = run.error.shape[1]
    if 1 < n_errors <= _MOST_IN_LEGEND:
        names = plant.error_names if getattr(plant, "L", None) is None else ()
        names = names if len(names) == n_errors else [f"z{i + 1}" for i in range(n_errors)]
        figure.legend(axes[0].lines, map(_label, names), loc="outside upper right", ncols=3, frameon=False)
    axes[-1].set_xlabel("time")
    return _as_address(figure)


def _signal(run: Simulation, name: str, plant: AbstractPlant) -> Any:
    """None for a field that is constant in a run."""
    if not name.startswith("params."):
        return getattr(run, name) if name in ("u", "w", "v", "delta") else None
    name = name.removeprefix("params.")
    return run.params[name] if np.ndim(run.params[name]) > np.ndim(plant.params[name]) else None


def estimate(run: Estimate | Simulation, plant: AbstractPlant, recording: Recording | None = None) -> str:
    found = run.estimate if isinstance(run, Simulation) else run
    n_panels = found.x.shape[1] + (2 * plant.n_outputs if np.any(found.P) else plant.n_outputs)
    figure = _figure(1.0 + _PANEL_HEIGHT * n_panels)
    axes = figure.subplots(n_panels, sharex=True, squeeze=False)
    plot.estimate(run, plant, record=recording and recording.record, axes=axes)
    _mark_held_out(figure, recording)
    return _as_address(figure)


def innovations(report: Diagnostics, recording: Recording) -> str:
    figure = _figure(3.2)
    plot.innovations(report, ax=figure.subplots())
    _mark_held_out(figure, recording)
    return _as_address(figure)


def _mark_held_out(figure: Figure, recording: Recording | None) -> None:
    for ax in figure.axes if recording is not None else ():
        ax.axvline(float(recording.start), color="k", linestyle=":", linewidth=1)  # pyright: ignore


def _figure(height: float) -> Figure:
    return Figure(figsize=(_WIDTH, height), layout="constrained")


def _label(name: str) -> str:
    return plain(name if len(name) <= _LONGEST_LABEL else name[: _LONGEST_LABEL - 1] + "…")


def _as_address(figure: Figure) -> str:
    """As an image it can hold no script, and its identifiers cannot clash with another's."""
    for ax in figure.axes:
        for line in ax.lines:
            line.set_rasterized(np.size(line.get_xdata()) > _MOST_VECTOR_POINTS)
        for band in ax.collections:
            band.set_rasterized(True)
    text = io.StringIO()
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        figure.savefig(text, format="svg", dpi=170, metadata={"Date": None})
    return (
        "data:image/svg+xml;base64,"
        + base64.b64encode(_NOT_IN_XML.sub("", text.getvalue()).encode()).decode()
    )
