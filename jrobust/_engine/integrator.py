"""The options that every entry point takes for integration."""

from typing import Any, Literal, TypedDict, get_origin

import diffrax
import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._lanes.primitive import Layout
from .._model.arguments import as_array, as_count, as_duration, as_positive, check_shape, float_type
from .._results import is_traced
from .runge_kutta import AbstractMemoryless, Merson


class SolverOptions(TypedDict, total=False):
    """Keyword arguments of `estimate`, `smooth`, `Stream`, `simulate`, `monte_carlo` and the tuning functions.

    Attributes:
        rtol: The relative error allowed in a step: 1e-7 by default, and 1e-5 in float32.
        atol: An absolute error that any state may have as well. By default there is none, and units do not matter.
        jump_ts: The times at which the model or a signal jumps. A step ends at each.
        max_step: The longest step. By default a step ends at the next time of the record or the scenario, or
            later in a run that may step freely.
        max_steps: The most steps between two times of the record or the scenario: 65,536.
        solver: A Diffrax solver for one term, so no IMEX or symplectic method. Passing this or a controller
            leaves the fast path for `diffeqsolve`, which neither slides along a switch nor changes its method.
        stepsize_controller: Any Diffrax controller but `StepTo`. By default a `PIDController` with the
            tolerances above, or a constant step if the solver has no error estimate.
        dt0: The first step of such a solver. A constant step defaults to one per interval.
        layout: `"auto"`, or `"matrix"` to run on a CPU the code that accelerators run.
    """

    rtol: float
    atol: float
    max_step: float
    jump_ts: Any
    max_steps: int
    solver: diffrax.AbstractSolver
    stepsize_controller: diffrax.AbstractStepSizeController
    dt0: float
    layout: Literal["auto", "matrix"]


class Integrator(eqx.Module):
    rtol: Float[Array, ""]
    atol: Float[Array, ""] | None
    max_steps: int = eqx.field(static=True)
    layout: Layout = eqx.field(static=True)
    max_step: float | None = eqx.field(static=True, default=None)
    jump_ts: Float[Array, " jumps"] | None = None
    method: AbstractMemoryless = Merson()
    """What steps on the fast path, which is when there is no `solver`."""
    solver: diffrax.AbstractSolver | None = None
    controller: diffrax.AbstractStepSizeController | None = None
    dt0: Float[Array, ""] | None = None
    budget: Float[Array, ""] | None = None
    """The most steps in a whole run. Searches set it, so that a hopeless candidate cannot hold up the rest."""
    reverse: bool | None = eqx.field(static=True, default=None)
    """Set by a caller that lays out the run itself: whether it differentiates in reverse mode."""
    steps_freely: bool = eqx.field(static=True, default=False)
    """Whether the error control alone limits the steps."""
    fixed_steps: int | None = eqx.field(static=True, default=None)
    """The number of equal steps in each interval, if there is to be no error control."""
    switches: bool = eqx.field(static=True, default=False)
    """Whether it may change to an implicit method. That takes longer to compile."""
    patience: int | None = eqx.field(static=True, default=None)
    """The steps for each interval after which a run gives up, to be repeated with `switches`."""
    diagnoses: bool = eqx.field(static=True, default=True)
    """Whether to find the cause and time of a failure. Without it, only that the run failed is known."""

    @property
    def is_final(self) -> bool:
        """Whether a failure would stand. Otherwise the run is repeated, and may leave rare cases to the repeat."""
        return self.diagnoses or self.patience is None


def absolute_tolerance(atol: Float[Array, ""] | None) -> Float[Array, ""]:
    """For Diffrax's controllers, which cannot do without one."""
    return as_positive(1e-12 if float_type() == np.float64 else 1e-8, "atol") if atol is None else atol


def _as_jump_ts(times: Any) -> Float[Array, " jumps"]:
    times = as_array(times, "jump_ts")
    check_shape(times.shape or (1,), "jump_ts", (None,))
    return jnp.sort(times.ravel()) if is_traced(times) else as_array(np.unique(np.asarray(times)), "jump_ts")


def make_integrator(options: SolverOptions) -> Integrator:
    if unknown := options.keys() - SolverOptions.__annotations__.keys():
        raise TypeError(
            f"Unknown keyword argument {sorted(unknown)}. The solver's are {list(SolverOptions.__annotations__)}."
        )
    given: dict[str, Any] = {name: value for name, value in options.items() if value is not None}
    double = float_type() == np.float64
    rtol = as_positive(given.get("rtol", 1e-7 if double else 1e-5), "rtol")
    atol = as_positive(given["atol"], "atol") if "atol" in given else None
    jump_ts = _as_jump_ts(given["jump_ts"]) if "jump_ts" in given else None
    max_steps, layout = as_count(given.get("max_steps", 2**16), "max_steps"), given.get("layout", "auto")
    if layout not in ("auto", "matrix"):
        raise ValueError(f"`layout` must be 'auto' or 'matrix', but it is {layout!r}.")
    max_step = as_duration(given["max_step"], "max_step") if "max_step" in given else None
    if not given.keys() & {"solver", "stepsize_controller", "dt0"}:
        return Integrator(
            rtol, atol, max_steps, "native" if layout == "auto" else "matrix", max_step, jump_ts
        )

    solver, controller = given.get("solver", Merson()), given.get("stepsize_controller")
    if not isinstance(solver, diffrax.AbstractSolver):
        raise TypeError(f"`solver` must be a Diffrax solver, such as diffrax.Tsit5(), but it is {solver!r}.")
    if isinstance(solver.term_structure, tuple) or get_origin(solver.term_structure) is diffrax.MultiTerm:
        raise ValueError(
            f"`solver` is a {type(solver).__name__}, which is for an equation split into several terms, but a "
            "filter's has one. Leave it out, or use `diffrax.Tsit5()`, or `diffrax.Kvaerno5()` if it is stiff."
        )
    if controller is None:
        adaptive = isinstance(solver, diffrax.AbstractAdaptiveSolver)
        controller = (
            diffrax.PIDController(rtol, absolute_tolerance(atol)) if adaptive else diffrax.ConstantStepSize()
        )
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
    if jump_ts is not None:
        if not isinstance(controller, diffrax.AbstractAdaptiveStepSizeController):
            raise ValueError(
                "`jump_ts` needs an adaptive controller. Put the jumps among the record's times."
            )
        controller = diffrax.ClipStepSizeController(controller, jump_ts=jump_ts)
    return Integrator(
        rtol, atol, max_steps, "matrix", max_step, jump_ts, solver=solver, controller=controller, dt0=dt0
    )
