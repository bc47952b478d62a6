"""Cross one interval with the default solver, by steps that each trajectory chooses for itself.

The loop steps the Diffrax solver directly. `diffeqsolve` would cost more to enter than one step does.
"""

import dataclasses

import equinox as eqx

from .fixed_steps import in_fixed_steps
from .integrator import Integrator
from .loop import Scheme, first_cursor, loop, loop_with_adjoint
from .state import Progress
from .stepping import Equation, attempt, step
from .system import AbstractSystem
from .trees import frozen

_STEPS = Scheme(attempt, step)


def cross(system: AbstractSystem, progress: Progress, integrator: Integrator, reverse: bool) -> Progress:
    floors = lambda elapsed, y, dt: frozen(system).floors(*frozen((elapsed, y, dt, integrator.rtol)))
    rates = lambda elapsed, y, dt: system.rates(elapsed, y, dt)
    limits = tuple(system.bounds.items()), tuple(system.spaces.items())
    equation = Equation(rates, system.t0, system.span, floors, *limits)
    if integrator.fixed_steps is not None:
        return in_fixed_steps(equation, first_cursor(progress), integrator, integrator.fixed_steps).progress
    if not reverse:
        return loop(_STEPS, equation, progress, integrator).progress
    # A custom derivative sees only its arguments, so whatever the model closes over has to become one.
    explicit = lambda function: eqx.filter_closure_convert(function, system.span, progress.y, system.span)
    equation = dataclasses.replace(equation, rates=explicit(rates), floors=explicit(floors))
    return loop_with_adjoint(_STEPS, equation, progress, integrator)
