"""Cross an interval in equal steps, so that the work does not depend on the data. Exported C may ask for this."""

from collections.abc import Callable

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Int

from .._results import RESULTS
from .integrator import Integrator
from .loop import Cursor
from .state import Belief, Joint, Progress
from .stepping import Equation, depart, first_cursor, step
from .symmetric import diagonal
from .trees import larger, where

# Wherever Merson's method is unstable, it puts its own error at a fifth of the value or more.
_GROSS_ERROR = 0.1
# A step of a model that may stick is split into at most this many parts, so that one can end at the switch.
_PARTS = 3


def in_fixed_steps(
    equation: Equation,
    confined: Callable[[Joint], Joint],
    progress: Progress,
    integrator: Integrator,
    count: int,
) -> Progress:
    def move(cursor: Cursor, end: Array) -> Cursor:
        y0 = cursor.progress.y
        y1, error = step(equation, cursor, end, integrator)
        is_too_long = jnp.array(list(map(_is_gross, error.beliefs, y0.beliefs, y1.beliefs)), bool).any()
        checked = cursor.progress.failing(~y1.is_finite, RESULTS.not_finite)
        checked = checked.failing(is_too_long, RESULTS.step_too_long)
        moved = checked._replace(y=confined(y1), elapsed=end * equation.span)
        return cursor._replace(progress=where(checked.is_healthy, moved, checked), fraction=end)

    def advance(cursor: Cursor, taken: Int[Array, ""]) -> tuple[Cursor, None]:
        end = (taken + 1).astype(cursor.fraction.dtype) / count
        if equation.events is None:
            return move(cursor, end), None

        def part(cursor: Cursor, is_last: Array) -> Cursor:
            start, departure = depart(equation, cursor, integrator)
            assert departure is not None
            aimed = start.fraction + departure.aim / equation.span
            return move(start, jnp.where(is_last | (aimed > end), end, aimed))

        in_part = lambda cursor, last: (
            lax.cond(cursor.fraction < end, part, lambda c, _: c, cursor, last),
            None,
        )
        return lax.scan(in_part, cursor, jnp.arange(_PARTS) == _PARTS - 1)[0], None

    first = first_cursor(equation, progress, integrator)
    cross = lambda: lax.scan(advance, first, jnp.arange(count, dtype=jnp.int32))[0].progress
    return lax.cond(equation.span > 0, cross, lambda: progress)


def _is_gross(error: Belief, before: Belief, after: Belief) -> Bool[Array, ""]:
    """The states are judged together, and not from zero, since a false alarm would end the run."""
    trace = lambda belief: jnp.abs(diagonal(belief.P)).sum()
    power = lambda belief: jnp.sum(belief.x**2) + trace(belief)
    in_x = jnp.sum(error.x**2) > _GROSS_ERROR**2 * larger(power(before), power(after))
    in_P = trace(error) > _GROSS_ERROR * larger(trace(before), trace(after))
    return in_x & (power(before) > 0) | in_P & (trace(before) > 0)
