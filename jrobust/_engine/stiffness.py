"""When to leave the explicit method for the implicit one, and when to come back.

Nothing tries to detect stiffness. Once many short steps have been spent, as much again is spent on a trial of the
implicit method, which then stays as long as it pays. Each trial that fails doubles the wait for the next.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from .trees import smaller, where

MOST_UNKNOWNS = 256
"""Past this size of the joint state, an implicit step costs too much to be worth trying."""
_TRIAL_STEPS, _LEAST_GAIN = 30, 4


class Regime(NamedTuple):
    is_implicit: Bool[Array, ""]
    credit: Float[Array, ""]
    """In explicit steps: those spent since the last trial, or those that the implicit method has saved."""
    wait: Float[Array, ""]
    """How many trials' worth of explicit steps come before the next."""
    explicit_step: Float[Array, ""]


def first_regime() -> Regime:
    return Regime(jnp.array(False), jnp.zeros(()), jnp.ones(()), jnp.ones(()))


def next_regime(
    regime: Regime,
    unknowns: int,
    advance: Float[Array, ""],
    step: Float[Array, ""],
    remaining: Float[Array, ""],
) -> Regime:
    """After an attempt that moved on by `advance`, and proposes `step` for the `remaining` time."""
    cost = 8 + unknowns + unknowns**2 / 20  # Of an implicit step, in explicit ones.
    trial = _TRIAL_STEPS * cost
    spent = regime.credit + (remaining > _LEAST_GAIN * cost * step)
    explicit = Regime(spent >= regime.wait * trial, spent, regime.wait, step)
    saved = smaller(regime.credit + advance / regime.explicit_step - cost, 2 * trial)
    implicit = Regime(saved > 0, saved, jnp.where(saved > 0, 1, 2) * regime.wait, regime.explicit_step)
    return where(regime.is_implicit, implicit, explicit)
