"""A record with Python's answer to it, as text for the replay program."""

import io

import numpy as np

from .._engine.stream import Stream
from .._model.records import AbstractRecord


def replay_text(stream: Stream, record: AbstractRecord, x0: np.ndarray, P0: np.ndarray) -> str:
    """The sizes; the start; the largest size of each state; and then `t`, `y`, `u`, `x` and `P` for each row."""
    ts, ys = np.asarray(record.ts, float), np.asarray(record.ys, float)
    us = np.zeros((len(ts), 0)) if record.us is None else np.asarray(record.us, float)
    spacing = next(iter(ts[ts > ts[0]] - ts[0]), 1.0)
    state = stream.init(ts[0], x0, P0, spacing=spacing)
    xs, Ps = [], []
    for t, y, u in zip(ts.tolist(), ys, us):
        state, _ = stream.step(state, t, y, u)
        xs.append(state.x)
        Ps.append(state.P.ravel())
    text = io.StringIO()
    sizes = len(ts), len(x0), len(P0), ys.shape[1], us.shape[1]
    for row in (sizes, [ts[0], spacing, *x0, *P0.flat], np.abs(xs).max(0)):
        np.savetxt(text, [row], "%.17g")
    np.savetxt(text, np.column_stack([ts, ys, us, xs, Ps]), "%.17g")
    return text.getvalue()
