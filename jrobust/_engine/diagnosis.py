"""Find out why a run stopped. This happens once, outside the loops."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Int

from .._results import RESULTS, code_of
from .solution import Stop
from .state import Progress
from .symmetric import diagonal
from .system import AbstractSystem

# Something has a pole if it would double in less than this share of the time its interval has run.
_IMMINENT = 1e-3


def diagnose(system: AbstractSystem, progress: Progress) -> tuple[Int[Array, ""], Stop]:
    """Refine the code with which the integration gave up, and say where it did."""
    y, elapsed = progress.y, progress.elapsed
    code = progress.code
    scaled = jax.vmap(lambda scale: system.rates(elapsed, y.map_P(lambda P: scale * P)))(jnp.arange(3.0))
    for belief, rates in zip(y.beliefs, scaled.beliefs):
        at_zero, growth, doubled = jax.vmap(diagonal)(rates.P)
        # A second difference isolates the term P M P − K R K'. Only that can make P escape.
        quadratic = (doubled - 2 * growth + at_zero) / 2
        escapes = (_IMMINENT * elapsed * growth > jnp.abs(diagonal(belief.P))) & (quadratic > growth / 2)
        code = jnp.where(escapes.any(), code_of(RESULTS.riccati_escape), code)

    state_rates = [rates[1] for rates in scaled.states]
    largest = jnp.abs(y.truth).max(initial=0)
    plant_grows = jnp.any(_IMMINENT * elapsed * state_rates[0] * jnp.sign(y.truth) > largest)
    plant_overflows = largest > jnp.finfo(largest.dtype).max ** 0.45
    code = jnp.where(plant_grows | plant_overflows, code_of(RESULTS.plant_diverged), code)
    if (own := system.own_failure(progress)) is not None:
        code = jnp.where(own, own, code)
    return code, Stop(system.t0 + elapsed, system.span, system.input_at(elapsed, y), y.states, state_rates)
