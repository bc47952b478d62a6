"""The options that every entry point takes for integration."""

from typing import Any, Literal, TypedDict

import diffrax
import equinox as eqx
import numpy as np
from jaxtyping import Array, Float

from .._lanes.primitive import Layout
from .._model.arguments import as_count, as_duration, as_positive, float_type
from .runge_kutta import AbstractMemoryless, Merson


class SolverOptions(TypedDict, total=False):
    """Keyword arguments of `estimate`, `smooth`, `Stream`, `simulate`, `monte_carlo` and the tuning functions.

    Attributes:
        rtol: The relative error allowed in a step: 1e-7 by default, and 1e-5 in float32.
        atol: The absolute error allowed in a state: 1e-12, and 1e-8 in float32.
        max_step: The longest step. By default a step ends at the next time of the record or the scenario, or
            later in a run that may [step freely](studies.md#steps).
        max_steps: The most steps between two times of the record or the scenario: 65,536.
        solver: Any Diffrax solver. Passing this or a controller leaves the fast path for `diffeqsolve`.
        stepsize_controller: Any Diffrax controller. By default a `PIDController` with the tolerances above,
            or a constant step if the solver has no error estimate.
        dt0: The first step of such a solver. A constant step defaults to one per interval.
        layout: `"auto"`, or `"matrix"` to run on a CPU the code that accelerators run.
    """

    rtol: float
    atol: float
    max_step: float
    max_steps: int
    solver: diffrax.AbstractSolver
    stepsize_controller: diffrax.AbstractStepSizeController
    dt0: float
    layout: Literal["auto", "matrix"]


class Integrator(eqx.Module):
    rtol: Float[Array, ""]
    atol: Float[Array, ""]
    max_steps: int = eqx.field(static=True)
    layout: Layout = eqx.field(static=True)
    max_step: float | None = eqx.field(static=True, default=None)
    method: AbstractMemoryless = Merson()
    """What steps on the fast path, which is when there is no `solver`."""
    solver: diffrax.AbstractSolver | None = None
    controller: diffrax.AbstractStepSizeController | None = None
    dt0: Float[Array, ""] | None = None
    budget: Float[Array, ""] | None = None
    """The most steps in a whole run. Searches set it, so that a hopeless candidate cannot hold up the rest."""
    reverse: bool | None = eqx.field(static=True, default=None)
    """Set by a caller that lays out the run itself: whether it differentiates in reverse mode."""
    diagnoses: bool = eqx.field(static=True, default=True)
    """Whether to find the cause and time of a failure. Without it, only that the run failed is known."""


def make_integrator(options: SolverOptions) -> Integrator:
    if unknown := options.keys() - SolverOptions.__annotations__.keys():
        raise TypeError(
            f"Unknown keyword argument {sorted(unknown)}. The solver's are {list(SolverOptions.__annotations__)}."
        )
    given: dict[str, Any] = {name: value for name, value in options.items() if value is not None}
    double = float_type() == np.float64
    rtol = as_positive(given.get("rtol", 1e-7 if double else 1e-5), "rtol")
    atol = as_positive(given.get("atol", 1e-12 if double else 1e-8), "atol")
    max_steps, layout = as_count(given.get("max_steps", 2**16), "max_steps"), given.get("layout", "auto")
    if layout not in ("auto", "matrix"):
        raise ValueError(f"`layout` must be 'auto' or 'matrix', but it is {layout!r}.")
    max_step = as_duration(given["max_step"], "max_step") if "max_step" in given else None
    if not given.keys() & {"solver", "stepsize_controller", "dt0"}:
        return Integrator(rtol, atol, max_steps, "native" if layout == "auto" else "matrix", max_step)

    solver, controller = given.get("solver", Merson()), given.get("stepsize_controller")
    if not isinstance(solver, diffrax.AbstractSolver):
        raise TypeError(f"`solver` must be a Diffrax solver, such as diffrax.Tsit5(), but it is {solver!r}.")
    if controller is None:
        adaptive = isinstance(solver, diffrax.AbstractAdaptiveSolver)
        controller = diffrax.PIDController(rtol, atol) if adaptive else diffrax.ConstantStepSize()
    if not isinstance(controller, diffrax.AbstractStepSizeController):
        raise TypeError(f"`stepsize_controller` must be a Diffrax controller, but it is {controller!r}.")
    if isinstance(controller, diffrax.StepTo):
        raise ValueError(
            "`stepsize_controller` starts afresh in each interval, so `StepTo` cannot list its times. Put them "
            "in the record, with NaN for a measurement, and use `diffrax.ConstantStepSize()`."
        )
    dt0 = as_positive(given["dt0"], "dt0") if "dt0" in given else None
    if max_step is not None and isinstance(controller, diffrax.PIDController):
        longest = max_step if controller.dtmax is None else min(max_step, controller.dtmax)
        controller = eqx.tree_at(lambda c: c.dtmax, controller, longest, is_leaf=lambda leaf: leaf is None)
    elif max_step is not None and not isinstance(controller, diffrax.ConstantStepSize):
        raise ValueError("`max_step` cannot reach inside this `stepsize_controller`. Set its own `dtmax`.")
    return Integrator(
        rtol, atol, max_steps, "matrix", max_step, solver=solver, controller=controller, dt0=dt0
    )
