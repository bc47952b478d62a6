"""The default Diffrax solver."""

from collections.abc import Callable
from typing import Any, ClassVar

import diffrax
import jax
import jax.numpy as jnp

# Each row is a stage: its time, then the weights with which (total, ahead, k) form the next stage's slope,
# then the weight of k in the total. Reusing the total in this way needs no buffer of stages.
_STAGES = (
    (0, 0, 0, 1 / 3, 1 / 6),
    (1 / 3, 1, 0, 1 / 6, 0),
    (1 / 3, 3 / 4, 0, 3 / 8, 0),
    (1 / 2, 6, -4, 2, 2 / 3),
    (1, 0, 1, 0, 1 / 6),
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
        dt = terms.contr(t0, t1)
        moved = lambda slope: jax.tree.map(lambda y, k: y + dt * k, y0, slope)

        def stage(slopes: Any, row: Any) -> tuple[Any, None]:
            (total, ahead), (time, a, b, c, weight) = slopes, row
            k = terms.vf(t0 + time * (t1 - t0), moved(ahead), args)
            ahead = jax.tree.map(lambda total, ahead, k: a * total + b * ahead + c * k, total, ahead, k)
            return (jax.tree.map(lambda total, k: total + weight * k, total, k), ahead), None

        zeros = jax.tree.map(jnp.zeros_like, y0)
        columns = tuple(jnp.array(column, jnp.result_type(dt)) for column in zip(*_STAGES))
        (total, ahead), _ = jax.lax.scan(stage, (zeros, zeros), columns)
        y1, error = moved(total), jax.tree.map(lambda ahead, total: dt / 5 * (ahead - total), ahead, total)
        return y1, error, {"y0": y0, "y1": y1}, None, diffrax.RESULTS.successful
