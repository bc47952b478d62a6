"""Find out why a run stopped. This happens once, outside the loops."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Int

from .._results import RESULTS, code_of
from .solution import Stop
from .symmetric import diagonal
from .system import Progress, System

# Something has a pole if it would double in less than this share of the time its interval has run.
_IMMINENT = 1e-3


def diagnose(system: System, progress: Progress) -> tuple[Int[Array, ""], Stop]:
    """Refine the code with which the integration gave up, and say where it did."""
    y, elapsed = progress.y, progress.elapsed
    rates = jax.vmap(lambda scale: system.rates(elapsed, y._replace(P=scale * y.P)))(jnp.arange(3.0))
    at_zero, growth, doubled = jax.vmap(diagonal)(rates.P)
    # A second difference isolates the term P M P − K R K'. Only that can make P escape.
    quadratic = (doubled - 2 * growth + at_zero) / 2
    escapes = jnp.any((_IMMINENT * elapsed * growth > jnp.abs(diagonal(y.P))) & (quadratic > growth / 2))

    truth_rate, largest = rates.truth[1], jnp.abs(y.truth).max(initial=0)
    plant_grows = jnp.any(_IMMINENT * elapsed * truth_rate * jnp.sign(y.truth) > largest)
    plant_overflows = largest > jnp.finfo(largest.dtype).max ** 0.45

    code = jnp.where(escapes, code_of(RESULTS.riccati_escape), progress.code)
    code = jnp.where(plant_grows | plant_overflows, code_of(RESULTS.plant_diverged), code)
    if not system.filter.integrates_P:
        code = jnp.where(own := _algebraic_failure(system, progress), own, code)
    interval = system.interval
    u = jnp.where(elapsed < system.span, interval.during(system.filter, elapsed, y).u, interval.at_end(y)[0])
    return code, Stop(system.t0 + elapsed, system.span, u, y.x, rates.x[1], y.truth, truth_rate)


def _algebraic_failure(system: System, progress: Progress) -> Int[Array, ""]:
    """The run stops just short of where the solution ceases to exist, so look a little ahead as well."""
    y, interval = progress.y, system.interval
    u, sample = interval.at_end(y)
    if sample is None:
        u = interval.during(system.filter, progress.elapsed, y).u
    rate = jnp.nan_to_num(system.rates(progress.elapsed, y).x)

    def code_after(delay: Array) -> Array:
        t, spacing = interval.t0 + progress.elapsed + delay, None if sample is None else sample.spacing
        return code_of(system.filter.algebraic_P(t, y.x + delay * rate, u, spacing)[1])

    return jax.vmap(code_after)(jnp.array([0, 1e-9, 1e-6]) * system.span).max()
