"""Cross one interval with a solver and a step controller of the user's choice."""

from typing import Any

import diffrax
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool

from .._results import RESULTS
from .integrator import Integrator
from .symmetric import diagonal
from .system import Joint, Progress, System
from .trees import where


def cross(system: System, progress: Progress, integrator: Integrator, reverse: bool) -> Progress:
    solver, controller = integrator.solver, integrator.controller
    assert solver is not None and controller is not None
    t0, runs = system.interval.t0, progress.is_healthy & (system.span > 0)
    is_fixed = not isinstance(controller, diffrax.AbstractAdaptiveStepSizeController)
    dt0: Any = integrator.dt0
    if is_fixed:
        longest = jnp.minimum(system.span, integrator.max_step or jnp.inf)
        dt0 = jnp.where(runs, longest if dt0 is None else jnp.minimum(dt0, longest), 1)

    def is_unsound(t: Any, y: Joint, args: System, **_: Any) -> Bool[Array, ""]:
        variances = diagonal(y.P)
        sound = (
            jnp.isfinite(y.x).all() & jnp.isfinite(y.P).all() & (variances >= -1e-9 * variances.sum()).all()
        )
        if is_fixed:
            rates, doubled = args.rates(t - t0, y), args.rates(t - t0, y._replace(P=2 * y.P))
            sound &= (dt0 * diagonal(doubled.P - 2 * rates.P) <= jnp.abs(variances)).all()  # A pole is near.
            if not isinstance(solver, diffrax.AbstractImplicitSolver):
                sound &= dt0 * rates.gain <= 1.4  # Past this an explicit method is unstable.
        return runs & ~sound

    solution = diffrax.diffeqsolve(
        diffrax.ODETerm(lambda t, y, system: system.rates(t - t0, y)),
        solver,
        t0,
        jnp.where(runs, system.interval.t1, t0),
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
