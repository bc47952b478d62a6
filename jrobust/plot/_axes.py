"""Where a plot goes."""

from typing import Any

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes


def stacked_axes(axes: Any, count: int) -> np.ndarray:
    """`count` axes, one above another, that share their x axis."""
    if axes is None:
        size = 8, min(1.2 + 1.7 * count, 30)
        axes = plt.subplots(count, sharex=True, figsize=size, layout="constrained", squeeze=False)[1]
    axes = np.ravel(axes)
    if len(axes) != count:
        raise ValueError(f"This plot needs {count} `axes`, but it was given {len(axes)}.")
    return axes


def single_axes(ax: Axes | None) -> Axes:
    return plt.subplots(figsize=(7, 4.2), layout="constrained")[1] if ax is None else ax


def plain(text: str) -> str:
    """A user's name as a label, which Matplotlib must not read as mathematics."""
    return text.replace("$", r"\$")
