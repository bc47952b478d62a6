"""The size of a step's error. Each entry is judged in its own units, so that these do not matter."""

import jax.numpy as jnp
from jaxtyping import Array, Float

from .integrator import Integrator
from .symmetric import diagonal, pack, weighted_squares
from .system import Floors, Joint
from .trees import larger, smaller

# A state that passes through zero is judged against its change over this many steps, or its deviation if less.
_STEPS_AHEAD = 50
# Below this share of its deviation, a state is as good as zero.
_NEGLIGIBLE = 1e-6
# The rounding of one state reaches the others through the gain, magnified by about this much.
_ROUNDING_GAIN = 30
# A jump of the rates is located to this share of the tolerance on the time elapsed.
_JUMP_TIMING = 1e-2
# A change that is this much error may be mere rounding. Only a run that stalls takes it for that, and only in a state
# that has no variance and vanishes beside another.
_UNRESOLVED = 1e-2
# Errors of integrals do not feed back, and in short steps Merson's estimate overstates them.
_LENIENCY = 1e-4


def _least(dtype: jnp.dtype) -> float:
    """A square that counts as zero, and whose reciprocal is still far from overflow."""
    return 1e-120 if dtype == jnp.float64 else 1e-32


def squared_error(
    y0: Joint,
    y1: Joint,
    error: Joint,
    dt: Array,
    elapsed: Array,
    span: Array,
    is_stalling: Array,
    floors: Floors,
    integrator: Integrator,
) -> Float[Array, ""]:
    """At most 1 for a step that meets the tolerances. NaN if the step is not finite."""
    rtol, eps, least = integrator.rtol, jnp.finfo(dt.dtype).eps, _least(dt.dtype)
    # What starts from zero as a high power of time has the same relative error in every first step, however short.
    excuse = jnp.where(dt <= eps**0.75 * span, 1 / least, 0)
    unless_born = lambda before, size: size + jnp.where(before == 0, excuse, least)

    # P[i, j] is judged against √(P[i, i] P[j, j]).
    variances = larger(jnp.abs(diagonal(y0.P)), jnp.abs(diagonal(y1.P)))
    weights = 1 / unless_born(diagonal(y0.P), variances + least)
    total = weighted_squares(error.P, weights) / len(weights)

    in_deviations = (
        jnp.where(variances > 0, y0.x[: len(weights)] ** 2 * weights, 0).sum()
        if len(y0.x) >= len(weights)
        else 0
    )
    noise = smaller(_NEGLIGIBLE**2 + (_ROUNDING_GAIN * eps / rtol) ** 2 * in_deviations, 1)
    for before, after, slip, jump in (
        (y0.x, y1.x, error.x, floors.x),
        (y0.truth, y1.truth, error.truth, floors.truth),
    ):
        own = jnp.pad(variances[: len(before)], (0, max(len(before) - len(variances), 0)))
        squares = larger(before**2, after**2)
        squares += smaller(own, _STEPS_AHEAD**2 * (after - before) ** 2) + noise * own
        if jump is not None:
            squares += (_JUMP_TIMING * (elapsed + dt) * jump) ** 2
        if floors.shares_units:
            squares += 1e-3 * eps / rtol * squares.sum()
        if integrator.atol is not None:
            squares += (integrator.atol / rtol) ** 2
        is_noise = (own == 0) & (slip**2 > (_UNRESOLVED * (after - before)) ** 2)
        is_noise &= is_stalling & (squares < (_ROUNDING_GAIN * eps) ** 2 * squares.sum())
        total += jnp.sum(jnp.where(is_noise, 0, slip) ** 2 / unless_born(before, squares + least)) / max(
            len(slip), 1
        )

    sizes = unless_born(y0.integrals, jnp.abs(y1.integrals) + dt * floors.integrands + least)
    total += (1 if integrator.steps_freely else _LENIENCY) * jnp.sum((error.integrals / sizes) ** 2)
    total += _LENIENCY * error.gain**2 / (1 + (y1.gain - y0.gain) ** 2)
    return total * rtol**-2


def natural_units(y: Joint) -> Joint:
    """A positive size for each entry, in its own units if it has any size at all."""
    positive = lambda size: jnp.where(size > _least(size.dtype) ** 0.5, size, 1)
    deviations = jnp.sqrt(jnp.abs(diagonal(y.P)))
    with_spread = lambda x: positive(jnp.abs(x) + (deviations if len(x) == len(deviations) else 0))
    P = pack(jnp.outer(positive(deviations), positive(deviations)))
    return Joint(
        with_spread(y.x), P, with_spread(y.truth), positive(jnp.abs(y.integrals)), 1 + jnp.abs(y.gain)
    )
