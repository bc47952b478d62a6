"""Cross one interval with the default solver, by steps that each trajectory chooses for itself.

The loop steps the Diffrax solver directly. `diffeqsolve` would cost more to enter than one step does.
"""

import dataclasses

import equinox as eqx

from .events import events_of
from .fixed_steps import in_fixed_steps
from .hybrid import as_hybrid
from .integrator import Integrator
from .loop import Scheme, loop, loop_with_adjoint
from .state import Progress
from .stepping import Equation, attempt, first_cursor, step_again
from .system import AbstractSystem
from .trees import frozen

_STEPS = Scheme(attempt, step_again, first_cursor)


def cross(system: AbstractSystem, progress: Progress, integrator: Integrator, reverse: bool) -> Progress:
    hybrid = as_hybrid(system, integrator.rtol)
    if integrator.fixed_steps is not None and hybrid and not hybrid.may_slide:
        hybrid = None  # Fixed steps cross a kink or a bound well enough, and with far less work.
    equation = Equation(
        rates=None if hybrid else lambda elapsed, y: system.rates(elapsed, y),
        t0=system.t0,
        span=system.span,
        negligible_power=lambda _, y: frozen(system).negligible_power(*frozen((y, integrator.rtol))),
        events=hybrid and events_of(hybrid, progress.y),
        spaces=tuple(system.spaces.items()),
    )
    if integrator.fixed_steps is not None:
        return in_fixed_steps(equation, system.confined, progress, integrator, integrator.fixed_steps)
    if reverse:
        # A custom derivative sees only its arguments, so whatever the model closes over has to become one.
        explicit = lambda function: function and eqx.filter_closure_convert(function, system.span, progress.y)
        functions = {name: explicit(getattr(equation, name)) for name in ("rates", "negligible_power")}
        progress = loop_with_adjoint(_STEPS, dataclasses.replace(equation, **functions), progress, integrator)
    else:
        progress = loop(_STEPS, equation, progress, integrator).progress
    return progress._replace(y=system.confined(progress.y)) if system.bounds else progress
