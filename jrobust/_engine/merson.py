"""The default Diffrax solver."""

from collections.abc import Callable
from typing import Any, ClassVar

import diffrax
import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree

from .._lanes.hints import vector_arithmetic

# Two running sums of the slopes stand in for a buffer of stages. Each row is a stage: its time; r and s in its state
# y0 + r dt (total + s aside); and w, b and c in the updates total += w k and aside = b aside + c k.
_STAGES = (
    (0, 0, 0, 1, 0, 0),
    (1 / 3, 1 / 3, 0, 0, 0, 1),
    (1 / 3, 1 / 6, 1, 0, 0, 3),
    (1 / 2, 1 / 8, 1, 4, 1, 0),
    (1, 1 / 2, -1, 1, 1, 1),
)


class Merson(diffrax.AbstractAdaptiveSolver):
    """Merson's explicit Runge–Kutta method: fourth order, with an error estimate, in five stages.

    It carries nothing from step to step, so an input that jumps between steps costs nothing and cannot leak.
    """

    term_structure: ClassVar = diffrax.AbstractTerm
    interpolation_cls: ClassVar[Callable[..., Any]] = diffrax.LocalLinearInterpolation

    def order(self, terms: Any) -> int:
        return 4

    def init(self, terms: Any, t0: Any, t1: Any, y0: Any, args: Any) -> None:
        return None

    def func(self, terms: Any, t0: Any, y0: Any, args: Any) -> Any:
        return terms.vf(t0, y0, args)

    def step(
        self, terms: Any, t0: Any, t1: Any, y0: Any, args: Any, solver_state: None, made_jump: Any
    ) -> Any:
        dt, (start, unflatten) = terms.contr(t0, t1), ravel_pytree(y0)

        def stage(slopes: Any, row: Any) -> tuple[Any, None]:
            (total, aside), (time, r, s, w, b, c) = slopes, row
            with vector_arithmetic():
                y = start + (r * dt) * (total + s * aside)
            k = ravel_pytree(terms.vf(t0 + time * (t1 - t0), unflatten(y), args))[0]
            with vector_arithmetic():
                return (total + w * k, b * aside + c * k), None

        columns = tuple(jnp.array(column, start.dtype) for column in zip(*_STAGES))
        (total, aside), _ = jax.lax.scan(stage, (jnp.zeros_like(start), jnp.zeros_like(start)), columns)
        with vector_arithmetic():
            y1, error = start + (dt / 6) * total, (dt / 15) * (total - 1.5 * aside)
        y1, error = unflatten(y1), unflatten(error)
        return y1, error, {"y0": y0, "y1": y1}, None, diffrax.RESULTS.successful
