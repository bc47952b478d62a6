"""Optax's steps in θ, for a loop that runs on the host."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, Float

from .._model.arguments import float_type
from .knobs import Theta

_RATES = {"draws": (0.2, 0.01), "attacks": (0.15, 0.015)}
"""Adam's first and last. An adversary needs shorter steps to keep up with, and longer ones to repair with."""
_ADAM_DECAYS = 0.7, 0.9
"""Shorter memories than usual, since there are few steps and the hardest cases change at each."""
_LONGEST_STEP = 1.0
"""No step changes a parameter by more than a factor of e, whatever the optimiser."""
_FLOOR = 1e-9
"""The risk is measured in this share of its first value. Polyak's step and its kin climb if a loss is negative."""


def default_optimiser(steps: int, attack: bool) -> optax.GradientTransformation:
    first, last = _RATES["attacks" if attack else "draws"]
    return optax.adam(optax.cosine_decay_schedule(first, steps, last / first), *_ADAM_DECAYS)


def check_optimiser(optimiser: Any, size: int) -> None:
    """Trace one step on a stand-in for the risk, before any time is spent."""
    if not all(callable(getattr(optimiser, name, None)) for name in ("init", "update")):
        raise TypeError(
            f"`optimiser` must be one of Optax's, such as `optax.adam(0.1)`, but it is {optimiser!r:.60}."
        )
    try:
        Stepper(optimiser, np.zeros(size), lambda theta, _: jnp.exp(theta), 1).trace()
    except Exception as error:
        raise TypeError(
            "`optimiser` cannot be used. It is given one vector of parameters, its gradient, and `value`, `grad` "
            "and `value_fn`, but no Hessian, other function or gradient of each example. Choose one that needs no "
            f"more, such as `optax.adam(0.1)`. It failed with {type(error).__name__}: {error}"
        ) from error


def _looks_ahead(optimiser: optax.GradientTransformation, theta: Theta) -> bool:
    """Whether it keeps slow parameters beside the fast ones, as `optax.lookahead` does."""
    is_its_state = lambda node: isinstance(node, optax.LookaheadState)
    try:
        state = jax.eval_shape(optimiser.init, optax.LookaheadParams(theta, theta))
    except (TypeError, ValueError, AttributeError):
        return False
    return any(map(is_its_state, jax.tree.leaves(state, is_leaf=is_its_state)))


class Stepper:
    """`energies(theta, cases)` is a JAX function, for optimisers that search along a line, such as L-BFGS.

    They see the logarithm of its mean of the given `power`.
    """

    def __init__(
        self,
        optimiser: optax.GradientTransformation,
        theta: Theta,
        energies: Callable[[Array, Any], Float[Array, " cases"]],
        power: float,
    ) -> None:
        extended = optax.with_extra_args_support(optimiser)

        def update(params: Any, state: Any, value: Any, log_floor: Any, gradient: Any, cases: Any) -> Any:
            def log_risk(theta: Array) -> Array:
                logarithms = power * jnp.log(energies(theta, cases))
                return (jax.nn.logsumexp(logarithms) - np.log(len(logarithms))) / power - log_floor

            return extended.update(gradient, state, params, value=value, grad=gradient, value_fn=log_risk)

        self._update = jax.jit(update)
        self._start = _as_float(theta)
        self._slow = self._start if _looks_ahead(optimiser, self._start) else None
        self._log_floor: float | None = None
        self._state = extended.init(self._params(theta))

    def trace(self) -> None:
        zero = _as_float(0)
        arguments = self._params(self._start), self._state, zero, zero, self._start, None
        shapes = {leaf.shape for leaf in jax.tree.leaves(jax.eval_shape(self._update, *arguments)[0])}
        if shapes != {self._start.shape}:
            raise ValueError(f"its update has shape {shapes.pop()}, not {self._start.shape}")

    def step(self, theta: Theta, risk: float, gradient_of_log: Theta, cases: Any) -> Theta:
        value = np.log(max(risk, np.finfo(float_type()).tiny))
        if self._log_floor is None and np.isfinite(value):
            self._log_floor = value + np.log(_FLOOR)
        log_floor = self._log_floor or 0.0
        # As NumPy the state has no weak types, which would compile a second time.
        state = jax.device_get(self._state)
        numbers = map(_as_float, (value - log_floor, log_floor, gradient_of_log))
        updates, self._state = self._update(self._params(theta), state, *numbers, cases)
        if self._slow is None:
            return theta + _limited(updates)
        self._slow = self._slow + np.nan_to_num(np.asarray(updates.slow))
        return theta + _limited(updates.fast)

    def _params(self, theta: Theta) -> Any:
        return _as_float(theta) if self._slow is None else optax.LookaheadParams(_as_float(theta), self._slow)


def _as_float(value: Any) -> np.ndarray:
    return np.asarray(value, float_type())


def _limited(update: Array) -> Theta:
    return np.clip(np.nan_to_num(np.asarray(update)), -_LONGEST_STEP, _LONGEST_STEP)
