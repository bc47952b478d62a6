"""Cross one interval with the default solver, by steps that each trajectory chooses for itself.

The loop steps the Diffrax solver directly. `diffeqsolve` would cost more to enter than one step does.
"""

import dataclasses
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool

from .fixed_steps import in_fixed_steps
from .integrator import Integrator
from .state import Joint, Progress
from .stepping import Cursor, Equation, attempt, step
from .system import AbstractSystem
from .trees import frozen, where

_MOST_TRUSTED = 16


def cross(system: AbstractSystem, progress: Progress, integrator: Integrator, reverse: bool) -> Progress:
    floors = lambda elapsed, y, dt: frozen(system).floors(*frozen((elapsed, y, dt, integrator.rtol)))
    rates = lambda elapsed, y, dt: system.rates(elapsed, y, dt)
    equation = Equation(rates, system.t0, system.span, floors, tuple(system.bounds.items()))
    if not reverse:
        return _loop(equation, progress, integrator).progress
    # A custom derivative sees only its arguments, so whatever the model closes over has to become one.
    explicit = lambda function: eqx.filter_closure_convert(function, system.span, progress.y, system.span)
    moving = dataclasses.replace(equation, rates=explicit(rates), floors=explicit(floors)), progress.y
    y, progress = _with_adjoint(moving, lax.stop_gradient(progress), integrator)
    return lax.stop_gradient(progress)._replace(y=y)


def _first(progress: Progress) -> Cursor:
    return Cursor(progress, jnp.zeros(()), jnp.int32(0), jnp.int32(0))


def _goes_on(equation: Equation, cursor: Cursor) -> Bool[Array, ""]:
    return cursor.progress.is_healthy & (cursor.fraction < 1) & (equation.span > 0)


def _loop(equation: Equation, progress: Progress, integrator: Integrator) -> Cursor:
    if integrator.fixed_steps is not None:
        return in_fixed_steps(equation, _first(progress), integrator, integrator.fixed_steps)
    goes_on = lambda cursor: _goes_on(equation, cursor)
    return lax.while_loop(goes_on, lambda cursor: attempt(equation, cursor, integrator), _first(progress))


@eqx.filter_custom_vjp
def _with_adjoint(moving: tuple[Equation, Joint], progress: Progress, integrator: Integrator) -> Any:
    progress = _loop(moving[0], progress._replace(y=moving[1]), integrator).progress
    return progress.y, progress


@_with_adjoint.def_fwd
def _(perturbed: Any, moving: tuple[Equation, Joint], progress: Progress, integrator: Integrator) -> Any:
    last = _loop(moving[0], progress._replace(y=moving[1]), integrator)
    return (last.progress.y, last.progress), (last.attempts, last.fraction)


@_with_adjoint.def_bwd
def _(
    reached: Any, grads: Any, perturbed: Any, moving: Any, progress: Progress, integrator: Integrator
) -> Any:
    """Undo the steps from the last to the first, finding each again from an anchor at most √steps before it.

    Rejected steps, which may have overflowed, are skipped, so they cannot put NaN into a gradient.
    """
    (system, y), (attempts, end) = moving, reached
    tuned, fixed = eqx.partition(system, perturbed[0])
    first = _first(progress._replace(y=y))
    stride = jnp.ceil(jnp.sqrt(attempts.astype(y.gain.dtype)))

    def undo(state: Any) -> Any:
        remaining, anchor, end, y_grad, system_grad = state
        wanted = remaining - 1
        anchor = where(anchor.attempts > wanted, first, anchor)
        next_anchor = jnp.floor(wanted / stride) * stride

        def redo(pair: tuple[Cursor, Cursor]) -> tuple[Cursor, Cursor]:
            cursor = attempt(system, pair[0], integrator)
            return cursor, where(cursor.attempts == next_anchor, cursor, pair[1])

        is_earlier = lambda pair: (pair[0].attempts < wanted) & _goes_on(system, pair[0])
        cursor, anchor = lax.while_loop(is_earlier, redo, (anchor, anchor))

        def advance(tuned: Equation, y: Joint) -> Joint:
            here = cursor._replace(progress=cursor.progress._replace(y=y))
            return step(eqx.combine(tuned, fixed), here, end, integrator)[0]

        more, earlier = jax.vjp(advance, tuned, cursor.progress.y)[1](y_grad)
        pulled = earlier, jax.tree.map(jnp.add, system_grad, more)
        was_taken = (cursor.fraction < end) & _goes_on(system, cursor)
        return cursor.attempts, anchor, cursor.fraction, *where(was_taken, pulled, (y_grad, system_grad))

    y_grad = jax.tree.map(lambda leaf, grad: jnp.zeros_like(leaf) if grad is None else grad, y, grads[0])
    # This copy of the steps may round differently, and over many of them take another course. So it counts again.
    remaining = jnp.where(attempts > _MOST_TRUSTED, jnp.iinfo(attempts.dtype).max, attempts)
    state = remaining, first, end, y_grad, jax.tree.map(jnp.zeros_like, tuned)
    *_, y_grad, system_grad = lax.while_loop(lambda state: state[0] > 0, undo, state)
    return system_grad, eqx.filter(y_grad, perturbed[1])
