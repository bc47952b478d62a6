"""Find out why a run stopped. This happens once, outside the loops."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Int

from .._model.abstract_plant import State
from .._results import RESULTS, code_of
from .solution import Stop
from .state import Progress
from .symmetric import diagonal
from .system import AbstractSystem

# Something has a pole if it would double in less than this share of the time its interval has run.
_IMMINENT = 1e-3
# A state has diverged if it is beyond these powers of the largest number, in continuous and in discrete time.
_OVERFLOWING, _LEAPING = 0.45, 0.2


def diagnose(system: AbstractSystem, progress: Progress) -> tuple[Int[Array, ""], Stop]:
    """Refine the code with which the integration gave up, and say where it did."""
    y, elapsed = progress.y, progress.elapsed
    code, state_rates = (_of_flow if system.dt is None else _of_steps)(system, progress)
    plant_overflows = jnp.abs(y.truth).max(initial=0) > jnp.finfo(y.truth.dtype).max ** _OVERFLOWING
    code = jnp.where(plant_overflows, code_of(RESULTS.plant_diverged), code)
    if (own := system.own_failure(progress)) is not None:
        code = jnp.where(own, own, code)
    return code, Stop(system.t0 + elapsed, system.span, system.input_at(elapsed, y), y.states, state_rates)


def _of_steps(system: AbstractSystem, progress: Progress) -> tuple[Int[Array, ""], list[State]]:
    """A state leaps, so its last finite value may be far short of overflowing."""
    y, code = progress.y, progress.code
    is_huge = lambda x: jnp.abs(x).max(initial=0) > jnp.finfo(x.dtype).max ** _LEAPING
    has_overflowed = code == code_of(RESULTS.not_finite)
    for belief in y.beliefs:
        code = jnp.where(has_overflowed & is_huge(belief.x), code_of(RESULTS.estimate_diverged), code)
    code = jnp.where(has_overflowed & is_huge(y.truth), code_of(RESULTS.plant_diverged), code)
    return code, [jnp.zeros_like(x) for x in y.states]


def _of_flow(system: AbstractSystem, progress: Progress) -> tuple[Int[Array, ""], list[State]]:
    y, elapsed, code = progress.y, progress.elapsed, progress.code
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
    return jnp.where(plant_grows, code_of(RESULTS.plant_diverged), code), state_rates
