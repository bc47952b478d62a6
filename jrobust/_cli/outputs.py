"""The files that a command writes."""

import argparse
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from .._storage.atomic import check_writable, replacing


def check_outputs(arguments: argparse.Namespace) -> None:
    """Refuse now, before the work, an output that cannot be written or that would replace another file in use."""
    logs = getattr(arguments, "log", None)
    in_use = [
        arguments.model,
        getattr(arguments, "tuned", None),
        *(logs if isinstance(logs, list) else [logs]),
    ]
    for name in ("out", "report", "plot", "json", "checkpoint"):
        path = getattr(arguments, name, None)
        if path is not None and (name, path) != ("json", "-"):
            check_writable(path, protect=in_use)
            in_use.append(path)
    if getattr(arguments, "plot", None) is not None:
        from matplotlib.backend_bases import FigureCanvasBase

        if Path(arguments.plot).suffix[1:].lower() not in FigureCanvasBase.get_supported_filetypes():
            raise ValueError(
                f"--plot {arguments.plot} must end in a picture's suffix, such as .png, .pdf or .svg."
            )


def save_plot(path: str | None, draw: Callable[[Any], Any]) -> None:
    """`draw` receives the module `jrobust.plot`, which is loaded only if a picture was asked for."""
    if path is None:
        return
    import matplotlib

    matplotlib.use("Agg")
    from .. import plot

    with replacing(path) as temporary:
        np.ravel(draw(plot))[0].figure.savefig(temporary, dpi=150)
