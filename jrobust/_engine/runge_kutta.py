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
            k = slope(time, each(lambda y, total, aside: y + (r * dt) * (total + s * aside), y0, total, aside))
            return (each(lambda total, k: total + w * k, total, k), each(lambda a, k: b * a + c * k, aside, k)), None

        nothing = each(_empty_sum, y0)
        (total, aside), _ = jax.lax.scan(stage, (nothing, nothing), tuple(_MERSON.T.astype(jnp.result_type(dt))))
        y1 = each(lambda y, total: y + (dt / 6) * total, y0, total)
        return y1, each(lambda total, aside: (dt / 15) * (total - 1.5 * aside), total, aside)


def _empty_sum(like: Any, *rows: int) -> Any:
    """−0, which unlike +0 leaves every number as it is, and so costs no addition."""
    return jnp.full((*rows, *like.shape), -0.0, like.dtype)


def _shares_of_later_sums(tableau: diffrax.ButcherTableau) -> np.ndarray:
    """Row i has the weights of slope i in the later stages' states and in the error. The last state is the result."""
    stages = len(tableau.b_sol)
    rows = [*(np.pad(row, (0, stages - len(row))) for row in tableau.a_lower), tableau.b_error]
    weights = np.array([*rows[:-1], tableau.b_sol, rows[-1]])
    return np.array([np.pad(weights[i:, i], (0, i)) for i in range(stages)])


class Tsitouras(AbstractMemoryless):
    """Diffrax's `Tsit5`: fifth order in seven stages, for long steps.

    It is the pair of Tsitouras, "Runge–Kutta pairs of order 5(4) satisfying only the first column simplifying
    assumption".
    """

    def order(self, terms: Any) -> int:
        return 5

    def _advance(self, slope: Slope, y0: Any, dt: Any) -> tuple[Any, Any]:
        each, tableau = jax.tree.map, diffrax.Tsit5.tableau
        times, shares = np.append(0, tableau.c), _shares_of_later_sums(tableau)

        # The sums that are still to be used move up by one row at each stage.
        def stage(carried: Any, row: Any) -> tuple[Any, None]:
            (time, share), y = row, each(lambda y, sums: y + dt * sums[0], y0, carried)
            later = lambda sums: jnp.concatenate([sums[1:], _empty_sum(sums[0], 1)])
            add = lambda sums, k: later(sums) + jax.lax.expand_dims(share, range(1, sums.ndim)) * k[None]
            return each(add, carried, slope(time, y)), None

        rows = times.astype(jnp.result_type(dt)), shares.astype(jnp.result_type(dt))
        sums, _ = jax.lax.scan(stage, each(lambda y: _empty_sum(y, shares.shape[1]), y0), rows)
        return each(lambda y, sums: y + dt * sums[0], y0, sums), each(lambda sums: dt * sums[1], sums)
