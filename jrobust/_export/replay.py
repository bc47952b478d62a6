"""A record with Python's answer to it, as text for the replay program."""

import io

import numpy as np
from jaxtyping import Array

from .._engine.stream import Stream
from .._model.records import AbstractRecord, Samples


def replay_text(stream: Stream, record: AbstractRecord, x0: np.ndarray, P0: np.ndarray) -> str:
    """The sizes; the start; the largest size of each state; and then `t`, `y`, `u`, `R`, `x` and `P` for each row."""
    ts, ys = np.asarray(record.ts, float), np.asarray(record.ys, float)
    nothing = np.zeros((len(ts), 0))
    us = nothing if record.us is None else np.asarray(record.us, float)
    Rs = np.asarray(nothing if (given := own_covariances(record)) is None else given, float)
    spacing = next(iter(ts[ts > ts[0]] - ts[0]), 1.0)
    state = stream.init(ts[0], x0, P0, spacing=spacing)
    xs, Ps = [], []
    for t, y, u, R in zip(ts.tolist(), ys, us, Rs):
        state, _ = stream.step(state, t, y, u, R=R if R.size else None)
        xs.append(state.x)
        Ps.append(state.P.ravel())
    whole_Rs = Rs[:, :, None] * np.eye(Rs.shape[1]) if Rs.ndim == 2 else Rs
    text = io.StringIO()
    sizes = len(ts), len(x0), len(P0), ys.shape[1], us.shape[1], Rs.size > 0
    for row in (sizes, [ts[0], spacing, *x0, *P0.flat], np.abs(xs).max(0)):
        np.savetxt(text, [row], "%.17g")
    np.savetxt(text, np.column_stack([ts, ys, us, whole_Rs.reshape(len(ts), -1), xs, Ps]), "%.17g")
    return text.getvalue()


def own_covariances(record: AbstractRecord | None) -> Array | None:
    return record.R if isinstance(record, Samples) else None
