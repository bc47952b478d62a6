"""The loop over the steps of one interval, and its derivative in reverse mode."""

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from .integrator import Integrator
from .state import Joint, Progress
from .trees import where

_MOST_TRUSTED = 16


class Cursor(NamedTuple):
    progress: Progress
    fraction: Float[Array, ""]
    attempts: Int[Array, ""]
    crawled: Int[Array, ""]
    event_state: Any = None
    """What the scheme remembers of events in this interval, if it has any."""


class Equation(Protocol):
    @property
    def span(self) -> Float[Array, ""]: ...


def at_start(equation: Equation, progress: Progress, integrator: Integrator) -> Cursor:
    return Cursor(progress, jnp.zeros(()), jnp.int32(0), jnp.int32(0))


class Scheme(NamedTuple):
    """A way of stepping. `step` repeats the arithmetic of an accepted `attempt`, for its derivative."""

    attempt: Callable[[Any, Cursor, Integrator], Cursor]
    step: Callable[[Any, Cursor, Array, Integrator], tuple[Joint, Any]]
    first: Callable[[Any, Progress, Integrator], Cursor] = at_start


def _goes_on(equation: Equation, cursor: Cursor) -> Bool[Array, ""]:
    return cursor.progress.is_healthy & (cursor.fraction < 1) & (equation.span > 0)


def loop(scheme: Scheme, equation: Equation, progress: Progress, integrator: Integrator) -> Cursor:
    goes_on = lambda cursor: _goes_on(equation, cursor)
    return lax.while_loop(
        goes_on,
        lambda cursor: scheme.attempt(equation, cursor, integrator),
        scheme.first(equation, progress, integrator),
    )


def loop_with_adjoint(
    scheme: Scheme, equation: Equation, progress: Progress, integrator: Integrator
) -> Progress:
    """`equation` must hold every array that it uses as a leaf."""
    y, progress = _with_adjoint((equation, progress.y), scheme, lax.stop_gradient(progress), integrator)
    return lax.stop_gradient(progress)._replace(y=y)


@eqx.filter_custom_vjp
def _with_adjoint(
    moving: tuple[Equation, Joint], scheme: Scheme, progress: Progress, integrator: Integrator
) -> Any:
    progress = loop(scheme, moving[0], progress._replace(y=moving[1]), integrator).progress
    return progress.y, progress


@_with_adjoint.def_fwd
def _(
    perturbed: Any, moving: tuple[Equation, Joint], scheme: Scheme, progress: Progress, integrator: Integrator
) -> Any:
    last = loop(scheme, moving[0], progress._replace(y=moving[1]), integrator)
    return (last.progress.y, last.progress), (last.attempts, last.fraction)


@_with_adjoint.def_bwd
def _(
    reached: Any,
    grads: Any,
    perturbed: Any,
    moving: Any,
    scheme: Scheme,
    progress: Progress,
    integrator: Integrator,
) -> Any:
    """Undo the steps from the last to the first, finding each again from an anchor at most √steps before it.

    Rejected steps, which may have overflowed, are skipped, so they cannot put NaN into a gradient.
    """
    system, y = moving
    attempts, end = reached
    tuned, fixed = eqx.partition(system, perturbed[0])
    first = scheme.first(system, progress._replace(y=y), integrator)
    stride = jnp.ceil(jnp.sqrt(attempts.astype(y.gain.dtype)))

    def undo(state: Any) -> Any:
        remaining, anchor, end, y_grad, system_grad = state
        wanted = remaining - 1
        anchor = where(anchor.attempts > wanted, first, anchor)
        next_anchor = jnp.floor(wanted / stride) * stride

        def redo(pair: tuple[Cursor, Cursor]) -> tuple[Cursor, Cursor]:
            cursor = scheme.attempt(system, pair[0], integrator)
            return cursor, where(cursor.attempts == next_anchor, cursor, pair[1])

        is_earlier = lambda pair: (pair[0].attempts < wanted) & _goes_on(system, pair[0])
        cursor, anchor = lax.while_loop(is_earlier, redo, (anchor, anchor))

        def advance(tuned: Equation, y: Joint) -> Joint:
            here = cursor._replace(progress=cursor.progress._replace(y=y))
            return scheme.step(eqx.combine(tuned, fixed), here, end, integrator)[0]

        more, earlier = jax.vjp(advance, tuned, cursor.progress.y)[1](y_grad)
        pulled = earlier, jax.tree.map(jnp.add, system_grad, more)
        was_taken = (cursor.fraction < end) & _goes_on(system, cursor)
        return cursor.attempts, anchor, cursor.fraction, *where(was_taken, pulled, (y_grad, system_grad))

    y_grad = jax.tree.map(lambda leaf, grad: jnp.zeros_like(leaf) if grad is None else grad, y, grads[0])
    # This copy of the steps may round differently, and over many of them take another path. So it counts again.
    remaining = jnp.where(attempts > _MOST_TRUSTED, jnp.iinfo(attempts.dtype).max, attempts)
    state = remaining, first, end, y_grad, jax.tree.map(jnp.zeros_like, tuned)
    *_, y_grad, system_grad = lax.while_loop(lambda state: state[0] > 0, undo, state)
    return system_grad, eqx.filter(y_grad, perturbed[1])
