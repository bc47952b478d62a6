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


def default_optimiser(steps: int, attack: bool) -> optax.GradientTransformation:
    first, last = _RATES["attacks" if attack else "draws"]
    return optax.adam(optax.cosine_decay_schedule(first, steps, last / first), *_ADAM_DECAYS)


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

        def update(theta: Any, state: Any, value: Any, gradient: Any, cases: Any) -> Any:
            def log_risk(theta: Array) -> Array:
                logarithms = power * jnp.log(energies(theta, cases))
                return (jax.nn.logsumexp(logarithms) - np.log(len(logarithms))) / power

            return extended.update(gradient, state, theta, value=value, grad=gradient, value_fn=log_risk)

        self._update = jax.jit(update)
        self._state = extended.init(theta.astype(float_type()))

    def step(self, theta: Theta, risk: float, gradient_of_log: Theta, cases: Any) -> Theta:
        as_float = lambda value: np.asarray(value, float_type())
        value = np.log(max(risk, np.finfo(float_type()).tiny))
        # As NumPy the state has no weak types, which would compile a second time.
        state = jax.device_get(self._state)
        updates, self._state = self._update(
            as_float(theta), state, as_float(value), as_float(gradient_of_log), cases
        )
        return theta + np.clip(np.nan_to_num(np.asarray(updates)), -_LONGEST_STEP, _LONGEST_STEP)
