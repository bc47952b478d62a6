"""The default Diffrax solvers. Each loops over its stages, so that the equations are traced and compiled once."""

import abc
from collections.abc import Callable
from typing import Any, ClassVar

import diffrax
import jax
import jax.numpy as jnp
import numpy as np

Slope = Callable[[Any, Any], Any]
"""The rates at a share of the step and a state."""


class AbstractMemoryless(diffrax.AbstractAdaptiveSolver):
    """It carries nothing from step to step, so an input that jumps between steps costs nothing and cannot leak."""

    term_structure: ClassVar = diffrax.AbstractTerm
    interpolation_cls: ClassVar[Callable[..., Any]] = diffrax.LocalLinearInterpolation

    @abc.abstractmethod
    def _advance(self, slope: Slope, y0: Any, dt: Any) -> tuple[Any, Any]:
        """The state after the step, and an estimate of its error."""

    def init(self, terms: Any, t0: Any, t1: Any, y0: Any, args: Any) -> None:
        return None

    def func(self, terms: Any, t0: Any, y0: Any, args: Any) -> Any:
        return terms.vf(t0, y0, args)

    def step(
        self, terms: Any, t0: Any, t1: Any, y0: Any, args: Any, solver_state: None, made_jump: Any
    ) -> Any:
        slope = lambda share, y: terms.vf(t0 + share * (t1 - t0), y, args)
        y1, error = self._advance(slope, y0, terms.contr(t0, t1))
        return y1, error, {"y0": y0, "y1": y1}, None, diffrax.RESULTS.successful


# Two running sums of the slopes stand in for a buffer of stages. Each row is a stage: its time; r and s in its state
# y0 + r dt (total + s aside); and w, b and c in the updates total += w k and aside = b aside + c k.
_MERSON = np.array(
    [
        (0, 0, 0, 1, 0, 0),
        (1 / 3, 1 / 3, 0, 0, 0, 1),
        (1 / 3, 1 / 6, 1, 0, 0, 3),
        (1 / 2, 1 / 8, 1, 4, 1, 0),
        (1, 1 / 2, -1, 1, 1, 1),
    ]
)


class Merson(AbstractMemoryless):
    """Merson's explicit Runge–Kutta method: fourth order, with an error estimate, in five stages."""

    def order(self, terms: Any) -> int:
        return 4

    def _advance(self, slope: Slope, y0: Any, dt: Any) -> tuple[Any, Any]:
        each = jax.tree.map

        def stage(sums: Any, row: Any) -> tuple[Any, None]:
            (total, aside), (time, r, s, w, b, c) = sums, row
            k = slope(
                time, each(lambda y, total, aside: y + (r * dt) * (total + s * aside), y0, total, aside)
            )
            return (
                each(lambda total, k: total + w * k, total, k),
                each(lambda a, k: b * a + c * k, aside, k),
            ), None

        nothing = each(_empty_sum, y0)
        (total, aside), _ = jax.lax.scan(
            stage, (nothing, nothing), tuple(_MERSON.T.astype(jnp.result_type(dt)))
        )
        y1 = each(lambda y, total: y + (dt / 6) * total, y0, total)
        return y1, each(lambda total, aside: (dt / 15) * (total - 1.5 * aside), total, aside)


def _empty_sum(like: Any) -> Any:
    """−0, which unlike +0 leaves every number as it is, and so costs no addition."""
    return jnp.full_like(like, -0.0)


class PrinceDormand(AbstractMemoryless):
    """For long steps: the pair of Prince and Dormand, "High order embedded Runge-Kutta formulae".

    It has eighth order in thirteen stages. They are those of Diffrax's `Dopri8`, without its last, which serves
    only to interpolate.
    """

    def order(self, terms: Any) -> int:
        return 8

    def _advance(self, slope: Slope, y0: Any, dt: Any) -> tuple[Any, Any]:
        each, tableau, dtype = jax.tree.map, diffrax.Dopri8.tableau, jnp.result_type(dt)
        stages = len(tableau.b_sol) - 1
        times = np.append(0, tableau.c)[:stages]
        a = np.array([np.pad(row, (0, stages - len(row))) for row in ([], *tableau.a_lower)[:stages]])

        def increment(weights: Any, ks: Any) -> Any:
            return each(lambda k: dt * (jax.lax.expand_dims(weights, range(1, k.ndim)) * k).sum(0), ks)

        def stage(ks: Any, row: Any) -> tuple[Any, None]:
            i, time, weights = row
            k = slope(time, each(jnp.add, y0, increment(weights, ks)))
            return each(lambda ks, k: jax.lax.dynamic_update_index_in_dim(ks, k, i, 0), ks, k), None

        rows = np.arange(stages, dtype=np.int32), times.astype(dtype), a.astype(dtype)
        ks, _ = jax.lax.scan(stage, each(lambda y: jnp.zeros((stages, *y.shape), y.dtype), y0), rows)
        change, error = (increment(b[:stages].astype(dtype), ks) for b in (tableau.b_sol, tableau.b_error))
        return each(jnp.add, y0, change), error
