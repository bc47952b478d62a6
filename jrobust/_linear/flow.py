"""`X(t)` for constant coefficients, in closed form.

With `τ` the time to go, the flow of `dX/dτ = A'X + X A + X G X + W` over any duration is a map
`X ↦ H + Φ'X (I − Γ X)⁻¹ Φ`, and such maps compose. A table holds one for each digit of `τ` in each place.
So a few look-ups give `X` at any time, however stiff or oscillatory the plant and however long the horizon.
"""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from .._algebra.balancing import balance_hamiltonian, rescale_dynamics, rescale_form
from .._algebra.dense import epsilon, inverse, symmetric
from .._engine.symmetric import pack, unpack
from .._model.abstract_plant import Square, Time
from .._results import RESULTS, first_failure

Map = Float[Array, "3 n n"]
"""`Φ`, `Γ` and `H`."""

_BASE, _PLACES, _TERMS = 32, 5, 12
_MOST_STEPS = _BASE**_PLACES - _BASE


class ClosedForm(eqx.Module):
    """`X(t)` with `X(end) = 0`. Time counts in steps of `step`, and `X` has settled after `reach` of them."""

    end: Time
    step: Time
    reach: Float[Array, ""]
    series: Float[Array, "terms n n"]
    maps: Float[Array, "places base*3*n*n"]
    """Flat rows, which the engine leaves to a loop. Unrolled, they take several times as long to compile."""
    units: Float[Array, " n"]

    def __call__(self, t: Time) -> Square:
        return rescale_form(self.follow(t, lambda map, X: None)[0], self.units)

    def follow(self, t: Time, observe: Callable[[Map, Square], Any]) -> tuple[Square, Any]:
        """Take the fraction of a step by the series, and then the map of each digit of the whole steps."""
        steps = (self.end - t) / self.step
        steps = jnp.where(steps < 0, 0, jnp.where(steps <= self.reach, steps, self.reach))
        whole, X = jnp.floor(steps), jnp.zeros_like(self.series[0])
        for k in reversed(range(_TERMS)):
            X = (X + self.series[k]) * (steps - whole)

        def place(state: tuple[Square, Array], maps: Array) -> tuple[tuple[Square, Array], Any]:
            X, whole = state
            higher = jnp.floor(whole / _BASE)
            digit = (whole - _BASE * higher).astype(jnp.int32)
            map = maps.reshape(_BASE, 3, *X.shape).at[digit].get(mode="clip", wrap_negative_indices=False)
            return (_apply(map, X), higher), observe(map, X)

        (X, _), observed = lax.scan(place, (unpack(pack(X)), lax.stop_gradient(whole)), self.maps)
        return X, observed


def closed_form(A: Square, G: Square, W: Square, t0: Time, t1: Time) -> tuple[ClosedForm, RESULTS]:
    units = balance_hamiltonian(*lax.stop_gradient((A.T, G, W)))
    A, G, W = rescale_dynamics(A.T, units).T, rescale_form(G, units), rescale_form(W, 1 / units)
    hamiltonian = jnp.block([[-A, -G], [W, A.T]])
    sizes = jnp.abs(lax.stop_gradient(hamiltonian))
    rate = jnp.maximum(sizes.sum(axis=0).max(), sizes.sum(axis=1).max())
    step = 0.25 / jnp.where(rate > 0, rate, 1)  # Well inside the radius of convergence of both series.

    unit = _first_map(step * hamiltonian)
    reach = _settling(*lax.stop_gradient((unit, (t1 - t0) / step)))
    maps, tabulated = _tabulate(unit, reach)
    path = ClosedForm(
        t1, step, jnp.minimum(reach, _MOST_STEPS), _series(step * A, step * G, step * W), maps, units
    )

    # X grows with τ, so it exists throughout if it does at the start.
    exists = path.follow(t0, _admits)[1].all()
    return path, first_failure(
        (tabulated & exists, RESULTS.uncertainty_riccati_failed),
        (reach <= _MOST_STEPS, RESULTS.max_steps_reached),
    )


def _apply(map: Map, X: Square) -> Square:
    Phi, Gamma, H = map
    return unpack(pack(H + Phi.T @ X @ inverse(jnp.eye(len(X)) - Gamma @ X) @ Phi))


def _admits(map: Map, X: Square) -> Bool[Array, ""]:
    """Whether `X` stays finite along the map: the powers of `Γ X` must vanish."""
    power = lax.fori_loop(0, 32, lambda _, M: M @ M, lax.stop_gradient(map[1] @ X))
    return jnp.abs(power).sum() < 0.5


def _compose(first: Map, second: Map) -> Map:
    (Phi1, Gamma1, H1), (Phi2, Gamma2, H2) = first, second
    K = inverse(jnp.eye(len(H1)) - Gamma2 @ H1)
    Gamma, H = Gamma1 + Phi1 @ K @ Gamma2 @ Phi1.T, H2 + Phi2.T @ H1 @ K @ Phi2
    return jnp.stack([Phi1 @ K @ Phi2, symmetric(Gamma), symmetric(H)])


def _first_map(hamiltonian: Float[Array, "2n 2n"]) -> Map:
    n, I = len(hamiltonian) // 2, jnp.eye(len(hamiltonian))
    E = lax.scan(lambda E, k: (I + hamiltonian @ E / k, None), I, jnp.arange(_TERMS, 0.0, -1))[0]
    Phi = inverse(E[:n, :n])
    return jnp.stack([Phi, symmetric(-Phi @ E[:n, n:]), symmetric(E[n:, :n] @ Phi)])


def _series(A: Square, G: Square, W: Square) -> Float[Array, "terms n n"]:
    """The Taylor coefficients of `X(τ)`, from that of `τ` upwards."""

    def extend(known: tuple[Array, Array], k: Array) -> tuple[tuple[Array, Array], None]:
        rising, falling = known
        half = falling[0] @ A + jnp.einsum("kij,jl,klm->im", rising[:-1], G, falling[1:]) / 2
        new = (half + half.T) / (k + 1).astype(A.dtype)
        return (rising.at[k].set(new), jnp.concatenate([new[None], falling[:-1]])), None

    first = jnp.zeros((_TERMS, *W.shape)).at[0].set(W)
    return lax.scan(extend, (first, first), jnp.arange(1, _TERMS))[0][0]


def _settling(unit: Map, steps: Float[Array, ""]) -> Float[Array, ""]:
    """`steps`, or fewer if `X` stops changing sooner."""

    def double(state: tuple[Any, ...]) -> tuple[Any, ...]:
        map, count, _ = state
        longer = _compose(map, map)
        before, after = jnp.diag(map[2]), jnp.diag(longer[2])
        return longer, 2 * count, (jnp.abs(after - before) <= epsilon(map) ** 0.75 * after).all()

    goes_on = lambda state: ~state[2] & (state[1] < steps) & (state[1] <= _MOST_STEPS)
    _, count, settled = lax.while_loop(goes_on, double, (unit, jnp.ones(()), jnp.array(False)))
    return jnp.minimum(jnp.where(settled, count / 2, jnp.inf), steps)


def _tabulate(unit: Map, reach: Float[Array, ""]) -> tuple[Array, Bool[Array, ""]]:
    """Entries beyond `reach` or an escape repeat the last good one, which keeps derivatives finite."""
    identity = jnp.zeros_like(unit).at[0].set(jnp.eye(unit.shape[1]))

    def place(unit: Map, worth: Array) -> tuple[Map, tuple[Array, Array]]:
        def digit(map: Map, following: Array) -> tuple[Map, tuple[Map, Array]]:
            needed, admitted = following * worth <= reach, _admits(unit, map[2])
            return _compose(map, jnp.where(needed & admitted, unit, identity)), (map, admitted | ~needed)

        return lax.scan(digit, identity, jnp.arange(1.0, _BASE + 1))

    maps, fine = lax.scan(place, unit, jnp.asarray(float(_BASE) ** np.arange(_PLACES)))[1]
    return maps.reshape(_PLACES, -1), fine.all()
