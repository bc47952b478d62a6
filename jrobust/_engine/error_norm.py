"""The size of a step's error, in a way that depends neither on the units of the states nor on their number."""

import jax.numpy as jnp
from jaxtyping import Array, Float

from .integrator import Integrator
from .runge_kutta import Merson
from .symmetric import diagonal, weighted_squares
from .system import Joint
from .trees import larger, smaller


def squared_error(y0: Joint, y1: Joint, error: Joint, dt: Array, integrator: Integrator) -> Float[Array, ""]:
    """At most 1 for a step that meets the tolerances. NaN if the step is not finite."""
    rtol, info = integrator.rtol, jnp.finfo(y0.x.dtype)
    least, rounding = (integrator.atol / rtol) ** 2, 1e-3 * info.eps / rtol

    # P[i, j] is judged against √(P[i, i] P[j, j]).
    variances = larger(jnp.abs(diagonal(y0.P)), jnp.abs(diagonal(y1.P)))
    weights = 1 / (variances + rounding * variances.sum() + max(1e-40, float(info.tiny) ** 0.5))
    total = weighted_squares(error.P, weights) / len(weights)

    # A state passing through zero is judged against its own uncertainty, but never beyond the largest state.
    for before, after, slip in ((y0.x, y1.x, error.x), (y0.truth, y1.truth, error.truth)):
        squares = larger(before**2, after**2)
        spread = smaller(variances, squares.sum()) if len(squares) == len(variances) else 0
        total += jnp.sum(slip**2 / (squares + spread + rounding * squares.sum() + least)) / max(len(slip), 1)

    # These errors do not feed back, and Merson's estimate overstates them.
    weight = 1e-4 if isinstance(integrator.method, Merson) else 1
    sizes = jnp.abs(y1.integrals) + dt * (least + rtol * jnp.sum(y1.truth**2))
    total += weight * jnp.sum((error.integrals / sizes) ** 2) + 1e-4 * error.gain**2
    return total * rtol**-2
