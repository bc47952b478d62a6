"""How a computation ended, and how a failure becomes an exception."""

from typing import Any, TypeVar

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Int

T = TypeVar("T")


class RESULTS(eqx.Enumeration):
    """How a run or a solve ended. `RESULTS[result]` is the message, which names the remedy."""

    successful = ""
    riccati_escape = (
        "The Riccati equation escapes to infinity in finite time, so no filter exists for these "
        "parameters. Raise gamma, change epsilon or mu, or lower P0; `jrobust.least_gamma` and "
        "`jrobust.tune` find values that work."
    )
    estimate_diverged = (
        "The estimate grows without bound. Start it nearer the true state, or change P0, Q or R."
    )
    plant_diverged = (
        "The simulated plant itself grows without bound. Shorten t1, or reduce the initial state, the "
        "disturbances or the uncertainty."
    )
    not_finite = (
        "The model gave NaN or infinity, or the state overflowed. Check that f, h and their derivatives "
        "are defined wherever the state and the estimate go, or keep them there with the plant's `bounds`."
    )
    max_steps_reached = (
        "One interval needed more than `max_steps` steps. Raise `max_steps`, or loosen `rtol` if time is "
        "continuous. If you passed a `solver` or a `stepsize_controller`, drop it: only the default handles both "
        "stiffness and friction. Past 21 states it too needs steps in proportion to the stiffness. For an "
        "unscented filter, round off friction, as in `tanh(v / width)`."
    )
    step_too_long = (
        "The fixed step is too long for this equation, which is stiff but healthy. Use the default "
        "adaptive step controller, or a shorter step."
    )
    invalid_input = (
        "A traced argument is invalid. Times must increase, gamma, epsilon and mu must be positive, R "
        "positive definite, and Q and P0 positive semidefinite. Call once outside jit to have it named."
    )
    no_stabilising_solution = (
        "The algebraic Riccati equation has no stabilising solution. Check that the plant is detectable and "
        "has no undisturbed mode on the imaginary axis; if it has a gamma, raise it. In float32, try float64."
    )
    unstable_system = (
        "The system has a pole on or to the right of the imaginary axis. Stabilise it, or remove that mode. "
        "A mode that is damped by less than the rounding counts as undamped."
    )
    singular_weight = (
        "The weight R (for a linear plant, D D') is singular. Give every measurement some noise of its own."
    )
    inaccurate_solution = (
        "The solution fails its own check, because the problem is too ill-conditioned for this "
        "precision. Rescale the states. To smooth a Signal, give it closer rows, or give each unstable mode some Q."
    )
    uncertainty_riccati_failed = (
        "The Riccati equation for X, which absorbs the uncertainty, has no solution. Change epsilon, or "
        "reduce the uncertainty; gamma has no effect on it."
    )
    backward_riccati_failed = (
        "The backward filter's Riccati equation has no solution. Raise gamma or change epsilon; "
        "`jrobust.least_gamma` finds values that work."
    )
    negative_variance = (
        "A variance in P became negative. In a filter of your own, make its W positive semidefinite, and its "
        "`update` keep P so."
    )
    dtmin_reached = (
        "The step controller needed a step below its `dtmin`. Lower `dtmin`, or drop `stepsize_controller=`."
    )


# Saved studies store names, so the order of the members is free to change.
RESULT_NAMES: tuple[str, ...] = tuple(RESULTS._name_to_item)  # pyright: ignore[reportAttributeAccessIssue]
_HELPED_BY_PRECISION = ("inaccurate_solution", "unstable_system")


def code_of(result: RESULTS) -> Int[Array, "..."]:
    """The position of a result in `RESULT_NAMES`."""
    return jax.tree.leaves(result)[0]


def result_of(code: ArrayLike) -> RESULTS:
    """The inverse of `code_of`."""
    return jax.tree.map(lambda _: code, RESULTS.successful)


def first_failure(*checks: tuple[Bool[Array, ""], RESULTS]) -> RESULTS:
    """The result paired with the first condition that does not hold, or `successful`."""
    result = RESULTS.successful
    for holds, failure in reversed(checks):
        result = RESULTS.where(holds, result, failure)
    return result


def first_of(earlier: RESULTS, later: RESULTS) -> RESULTS:
    """`earlier` if it is a failure, or else `later`."""
    return RESULTS.where(earlier == RESULTS.successful, later, earlier)


class EstimationError(RuntimeError):
    """A filter or a solve failed. `result` says why, and `t_fail` when, if it has a time."""

    def __init__(self, message: str, result: RESULTS | None = None, t_fail: float | None = None) -> None:
        super().__init__(message)
        self.result, self.t_fail = result, t_fail


def is_traced(*trees: Any) -> bool:
    """Whether any value is unknown until run time, as under jit, vmap or grad."""
    return any(issubclass(kind, jax.core.Tracer) for kind in set(map(type, jax.tree.leaves(trees))))  # pyright: ignore


def is_under_transformation(*trees: Any) -> bool:
    """Under jit an operation gives a tracer even when no argument is one, as when a function closes over it."""
    return is_traced(*trees) or is_traced(jax.lax.stop_gradient(np.float32(0)))


def raise_on_failure(
    value: T, result: RESULTS, t_fail: ArrayLike | None = None, source: Any = None, detail: str = ""
) -> T:
    """Return `value` if `result` is successful. Under a JAX transformation the error comes at run time.

    If `source` has a method `advice(result)`, its text ends the message. A `detail` comes after its first sentence,
    in place of the general remedy.
    """
    if is_traced(result):
        return result.error_if(value, result != RESULTS.successful)
    if not code_of(result):
        return value
    message = f"{RESULTS[result].partition('. ')[0]}. {detail}" if detail else RESULTS[result]
    if RESULT_NAMES[int(code_of(result))] in _HELPED_BY_PRECISION and not jax.config.read("jax_enable_x64"):
        message = f"{message} Or use float64."
    if hasattr(source, "advice") and not is_traced(source):
        message = f"{message} {source.advice(result)}".strip()
    if t_fail is None or is_traced(t_fail) or not np.isfinite(t_fail):
        raise EstimationError(message, result)
    time = float(np.asarray(t_fail))
    raise EstimationError(f"Failed at t = {time:.6g}. {message}", result, time)
