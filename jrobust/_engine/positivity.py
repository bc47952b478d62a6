"""Keep every `P` of a run positive, or end the run. Each variance is compared only with itself."""

import equinox.internal as eqxi
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool

from .._results import RESULTS
from .roots import least_variance
from .state import Joint, Progress
from .symmetric import Packed, diagonal, pack, restore_positivity, unpack
from .system import AbstractSystem
from .trees import frozen

# The error of a step may leave a variance this share of its last value below zero.
_SLIP = 1e-2
# One that falls to this share of itself may have lost so many digits that `P` is indefinite.
_COLLAPSE = 1e-4
# The shares of an interval at which the filter is asked for its noise.
_PROBES = (0, 0.5, 1)


def positive_after_flow(progress: Progress, before: Joint, system: AbstractSystem | None) -> Progress:
    """Given the `system`, a negative variance is a failure only if the filter's own equation takes it there.

    Otherwise it is the noise of larger entries, which only a look at the equation can tell without units.
    """
    suspects = [_is_negative(now.P, then.P) for now, then in zip(progress.y.beliefs, before.beliefs)]
    fails = _any(suspects)
    if system is not None and suspects:
        evidence = frozen((system, progress.y))
        confirm = lambda: _any([a & b for a, b in zip(suspects, _is_driven_down(*evidence))])
        fails = lax.cond(eqxi.unvmap_any(fails), confirm, lambda: fails)
    return _repaired(progress, before).failing(fails, RESULTS.negative_variance)


def positive_after_sample(progress: Progress, before: Joint) -> Progress:
    """A variance that was only noise, and so at odds with its covariances, may turn negative without harm."""
    pairs = frozen([(now.P, then.P) for now, then in zip(progress.y.beliefs, before.beliefs)])
    suspected = _any([_is_negative(*pair) for pair in pairs])
    confirm = lambda: _any([_is_negative(now, then) & _is_consistent(then) for now, then in pairs])
    fails = lax.cond(eqxi.unvmap_any(suspected), confirm, lambda: suspected)
    return _repaired(progress, before).failing(fails, RESULTS.negative_variance)


def _any(conditions: list[Array]) -> Bool[Array, ""]:
    return jnp.array([each.any() for each in conditions], bool).any()


def _is_negative(P: Packed, before: Packed) -> Bool[Array, " n"]:
    return diagonal(P) < -_SLIP * diagonal(before) - least_variance(P)


def _is_consistent(P: Packed) -> Bool[Array, " n"]:
    variances = diagonal(P)
    return jnp.all(unpack(P) ** 2 <= (1 + _SLIP) * jnp.outer(variances, variances), axis=1)


def _is_driven_down(system: AbstractSystem, y: Joint) -> list[Bool[Array, " n"]]:
    """Whether the noise, which is all that moves a `P` of zero, explains a negative variance."""
    certain = y.map_P(jnp.zeros_like)

    def noises(share: Array) -> list[Array]:
        elapsed = share * system.span
        moved = system.flow(elapsed, certain) if system.dt is None else system.advance(elapsed, certain)[0]
        return [diagonal(belief.P) * system.span / (system.dt or 1) for belief in moved.beliefs]

    return [
        jnp.any(noise < _SLIP * diagonal(belief.P)[None], axis=0)
        for noise, belief in zip(lax.map(noises, jnp.array(_PROBES, system.span.dtype)), y.beliefs)
    ]


def _repaired(progress: Progress, before: Joint) -> Progress:
    def restored(packed: Packed) -> Packed:
        P = unpack(packed)
        # A variance below zero is unknown by at least that much.
        return pack(restore_positivity(P - 2 * jnp.diag(lax.stop_gradient(jnp.minimum(jnp.diag(P), 0)))))

    def repaired(P: Packed, before: Packed) -> Packed:
        if P.dtype != jnp.float64:
            return restored(P)  # Rounding alone can make an ill-conditioned P indefinite.
        collapses = jnp.any(diagonal(P) < _COLLAPSE * diagonal(before))
        # Each member of a batch is treated as it would be alone.
        repair = lambda: jnp.where(collapses, restored(P), P)
        return lax.cond(eqxi.unvmap_any(collapses), repair, lambda: P)

    return progress._replace(y=progress.y.map_P(repaired, before))
