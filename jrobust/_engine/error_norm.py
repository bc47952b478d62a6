"""The size of a step's error. Each entry is judged in its own units, so that these do not matter."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from .._model.space import Space
from .integrator import Integrator
from .state import Belief, Joint
from .symmetric import diagonal, pack, weighted_squares
from .trees import larger, smaller

# A state that passes through zero is judged against its change over this many steps, or its deviation if less.
_STEPS_AHEAD = 50
# Below this share of its deviation, a state is as good as zero.
_NEGLIGIBLE = 1e-6
# The rounding of one state reaches the others through the gain, magnified by about this much.
_ROUNDING_GAIN = 30
# A change that is this much error may be mere rounding. Only a run that stalls takes it for that, and only in a state
# that has no variance and vanishes beside another.
_UNRESOLVED = 1e-2
# Errors of integrals do not feed back, and in short steps Merson's estimate overstates them.
_LENIENCY = 1e-4


def _least(dtype: jnp.dtype) -> float:
    """A square that counts as zero, and whose reciprocal is still far from overflow."""
    return 1e-120 if dtype == jnp.float64 else 1e-32


class Trial(NamedTuple):
    """A step that is to be judged. It starts `elapsed` into an interval of the length `span`."""

    y0: Joint
    y1: Joint
    error: Joint
    dt: Float[Array, ""]
    elapsed: Float[Array, ""]
    span: Float[Array, ""]
    is_stalling: Bool[Array, ""]
    spaces: dict[int, Space]
    """By position in `Joint.states`."""


def squared_error(trial: Trial, negligible_power: Array, integrator: Integrator) -> Float[Array, ""]:
    """At most 1 for a step that meets the tolerances. NaN if the step is not finite."""
    y0, y1, error = trial.y0, trial.y1, trial.error
    eps = jnp.finfo(trial.dt.dtype).eps
    rtol = integrator.rtol
    total = jnp.zeros(())

    spreads = []
    for i, (before, after, slip) in enumerate(zip(y0.beliefs, y1.beliefs, error.beliefs), start=1):
        # P[i, j] is judged against √(P[i, i] P[j, j]).
        variances = larger(jnp.abs(diagonal(before.P)), jnp.abs(diagonal(after.P)))
        weights = 1 / _nonzero(variances, diagonal(before.P), trial, integrator)
        total += weighted_squares(slip.P, weights) / len(weights)
        if (space := trial.spaces.get(i)) is not None:
            variances, weights = space.for_states(variances, 0.0), space.for_states(weights, 0.0)
        in_deviations = jnp.where(variances > 0, _fitted(before.x, len(weights)) ** 2 * weights, 0).sum()
        noise = smaller(_NEGLIGIBLE**2 + (_ROUNDING_GAIN * eps / rtol) ** 2 * in_deviations, 1)
        spreads.append((variances, noise))

    # The true state is judged on the scale of the first estimate.
    of_truth = spreads[0] if spreads else (jnp.zeros(0), jnp.zeros(()))
    for i, (variances, noise) in enumerate([of_truth, *spreads]):
        total += _of_state(i, trial, variances, noise, integrator)
    for after, slip in zip(y1.others, error.others):
        total += jnp.sum(slip**2 / (1 + after**2)) / max(slip.size, 1)

    sizes = _nonzero(jnp.abs(y1.integrals) + trial.dt * negligible_power, y0.integrals, trial, integrator)
    total += (1 if integrator.steps_freely else _LENIENCY) * jnp.sum((error.integrals / sizes) ** 2)
    total += _LENIENCY * error.gain**2 / (1 + (y1.gain - y0.gain) ** 2)
    return total * rtol**-2


def _of_state(
    i: int, trial: Trial, variances: Array, noise: Array, integrator: Integrator
) -> Float[Array, ""]:
    """The mean squared relative error of one of the `states`. A share `noise` of each variance is as good as zero."""
    before, after, slip = (y.states[i] for y in (trial.y0, trial.y1, trial.error))
    eps = jnp.finfo(trial.dt.dtype).eps
    change = after - before
    variances = _fitted(variances, len(before))
    squares = (
        larger(before**2, after**2) + smaller(variances, _STEPS_AHEAD**2 * change**2) + noise * variances
    )
    if (space := trial.spaces.get(i)) is not None:
        squares += space.for_states(jnp.zeros(space.dimension), 1.0)
    if integrator.atol is not None:
        squares += (integrator.atol / integrator.rtol) ** 2
    if integrator.is_final:
        vanishes = (variances == 0) & (squares < (_ROUNDING_GAIN * eps) ** 2 * squares.sum())
        slip = jnp.where(trial.is_stalling & vanishes & (slip**2 > (_UNRESOLVED * change) ** 2), 0, slip)
    return jnp.sum(slip**2 / _nonzero(squares, before, trial, integrator)) / max(len(slip), 1)


def _nonzero(sizes: Array, before: Array, trial: Trial, integrator: Integrator) -> Array:
    """What starts from zero as a high power of time has the same relative error in any first step, however short.

    So it is excused from a step that is next to nothing.
    """
    least = _least(sizes.dtype)
    if not integrator.is_final:
        return sizes + least
    is_instant = trial.dt <= jnp.finfo(sizes.dtype).eps ** 0.75 * trial.span
    return sizes + jnp.where(is_instant & (before == 0), 1 / least, least)


def _fitted(vector: Array, length: int) -> Array:
    """Cut, or continued with zeros. An augmented filter has more states than the plant, and others have fewer."""
    return jnp.pad(vector[:length], (0, max(length - len(vector), 0)))


def rounding_of_states(y: Joint, spaces: dict[int, Space], rtol: Float[Array, ""]) -> list[Array]:
    """For each of the `states`, the changes that are too small to mean anything."""
    deviations = [jnp.sqrt(jnp.abs(diagonal(belief.P))) for belief in y.beliefs]
    deviations = [
        spaces[i].for_states(d, 0.0) if i in spaces else d for i, d in enumerate(deviations, start=1)
    ]
    of_truth = deviations[0] if deviations else jnp.zeros(0)
    return [
        4 * jnp.finfo(x.dtype).eps * jnp.abs(x) + _NEGLIGIBLE * rtol * _fitted(spread, len(x))
        for x, spread in zip(y.states, [of_truth, *deviations])
    ]


def natural_units(y: Joint) -> Joint:
    """A positive size for each entry, in its own units if it has any size at all."""
    positive = lambda size: jnp.where(size > _least(size.dtype) ** 0.5, size, 1)
    with_spread = lambda x, spread: positive(jnp.abs(x) + (spread if len(x) == len(spread) else 0))
    deviations = [jnp.sqrt(jnp.abs(diagonal(belief.P))) for belief in y.beliefs]
    beliefs = [
        Belief(with_spread(belief.x, spread), pack(jnp.outer(positive(spread), positive(spread))))
        for belief, spread in zip(y.beliefs, deviations)
    ]
    truth = with_spread(y.truth, deviations[0] if deviations else ())
    unitless = jax.tree.map(lambda leaf: 1 + jnp.abs(leaf), y)
    return unitless.with_beliefs(beliefs)._replace(truth=truth, integrals=positive(jnp.abs(y.integrals)))
