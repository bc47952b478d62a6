"""Cross one interval with a solver and a step controller of the user's choice."""

from typing import Any

import diffrax
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool

from .._results import RESULTS
from .integrator import Integrator
from .state import Joint, Progress
from .symmetric import diagonal
from .system import AbstractSystem
from .trees import where

_ROUNDING_OF_VARIANCES = 1e-9
# Past this product of the step and trace(K C), an explicit method is unstable.
_STABLE_GAIN = 1.4


def cross(system: AbstractSystem, progress: Progress, integrator: Integrator, reverse: bool) -> Progress:
    solver, controller = integrator.solver, integrator.controller
    assert solver is not None and controller is not None
    t0 = system.t0
    runs = progress.is_healthy & (system.span > 0)
    is_fixed = not isinstance(controller, diffrax.AbstractAdaptiveStepSizeController)
    dt0: Any = integrator.dt0
    if is_fixed:
        longest = jnp.minimum(system.span, integrator.max_step or jnp.inf)
        dt0 = jnp.where(runs, longest if dt0 is None else jnp.minimum(dt0, longest), 1)

    def is_unsound(t: Any, y: Joint, args: AbstractSystem, **_: Any) -> Bool[Array, ""]:
        sound = y.is_finite
        variances = [diagonal(belief.P) for belief in y.beliefs]
        for each in variances:
            sound &= (each >= -_ROUNDING_OF_VARIANCES * each.sum()).all()
        if is_fixed:
            rates = args.rates(t - t0, y)
            doubled = args.rates(t - t0, y.map_P(lambda P: 2 * P))
            for each, once, twice in zip(variances, rates.beliefs, doubled.beliefs):
                sound &= (dt0 * diagonal(twice.P - 2 * once.P) <= jnp.abs(each)).all()  # No pole is near.
            if not isinstance(solver, diffrax.AbstractImplicitSolver):
                sound &= dt0 * rates.gain <= _STABLE_GAIN
        return runs & ~sound

    solution = diffrax.diffeqsolve(
        diffrax.ODETerm(lambda t, y, system: system.rates(t - t0, y)),
        solver,
        t0,
        jnp.where(runs, system.t1, t0),
        dt0,
        progress.y,
        system,
        stepsize_controller=controller,
        adjoint=diffrax.RecursiveCheckpointAdjoint(16) if reverse else diffrax.ForwardMode(),
        event=diffrax.Event(is_unsound),
        max_steps=integrator.max_steps,
        throw=False,
    )
    assert solution.ts is not None
    crossed = runs & (solution.result == diffrax.RESULTS.successful)
    y = where(crossed, system.confined(jax.tree.map(lambda leaf: leaf[0], solution.ys)), progress.y)
    return (
        progress._replace(
            y=y, elapsed=jnp.where(runs, jax.lax.stop_gradient(solution.ts[0] - t0), progress.elapsed)
        )
        .failing(runs & (solution.result == diffrax.RESULTS.max_steps_reached), RESULTS.max_steps_reached)
        .failing(runs & (solution.result == diffrax.RESULTS.dt_min_reached), RESULTS.dtmin_reached)
        .failing(runs & ~crossed, RESULTS.step_too_long)
    )
