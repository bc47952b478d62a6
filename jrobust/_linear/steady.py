"""The three Riccati equations in steady state."""

from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from .._algebra.balancing import balance_hamiltonian, rescale_form, rescale_riccati
from .._algebra.dense import epsilon, inverse, product, symmetric
from .._algebra.lyapunov import solve_lyapunov
from .._algebra.riccati import solve_riccati
from .._engine.symmetric import pivots
from .._model.abstract_plant import Square, zero
from .._results import RESULTS, first_failure, first_of
from .auxiliary import Auxiliary, ScaledPlant, penalty


class SteadyState(NamedTuple):
    """`X`, and the weights of the forward and the backward filter. One that does not exist is zero."""

    X: Square
    Qf: Square
    Qb: Square
    forward: RESULTS
    """The first failure on the way to the forward filter."""
    both: RESULTS

    def result(self, smoothing: bool, gamma: Float[Array, ""]) -> RESULTS:
        """The H2 smoother has a form without `Qb`, which a mode that y does not see makes infinite."""
        return RESULTS.where(smoothing & jnp.isfinite(gamma), self.both, self.forward)


def has_escaped(result: RESULTS) -> Bool[Array, ""]:
    """In linear equations only the Riccati solution can have a pole, whichever the engine blames."""
    return (result == RESULTS.riccati_escape) | (result == RESULTS.estimate_diverged)


def is_stable(A: Square) -> Bool[Array, ""]:
    result = solve_lyapunov(lax.stop_gradient(A), jnp.zeros_like(A), throw=False).result
    return result == RESULTS.successful


def steady_X(scaled: ScaledPlant) -> tuple[Square, RESULTS]:
    A = scaled.plant.A
    if not scaled.is_robust:
        return jnp.zeros_like(A), RESULTS.successful
    G, W = scaled.weights_at(zero())
    solution = solve_riccati(A.T, -symmetric(G), symmetric(W), throw=False)
    # The stabilising solution is positive semidefinite exactly if A is stable.
    exists = (solution.result == RESULTS.successful) & is_stable(A)
    return jnp.where(exists, solution.X, 0), first_failure((exists, RESULTS.uncertainty_riccati_failed))


def steady_weights(auxiliary: Auxiliary, M: Square) -> tuple[Float[Array, "2 n n"], Bool[Array, " 2"]]:
    """`Qf` and `Qb`, and whether each exists: `±(Ã Q + Q Ã') − Q S Q + W = 0`."""
    A, B, C, D = auxiliary
    V = inverse(product(D, D.T))
    V = jnp.where(jnp.isfinite(V), V, 0)
    explained = product(B, D.T, V)
    A, B = A - product(explained, C), B - product(explained, D)
    S, W = symmetric(product(C.T, V, C) - M), symmetric(product(B, B.T))
    return lax.map(lambda A: _positive_solution(A, S, W), jnp.stack([A, -A]))


def _positive_solution(A: Square, S: Square, W: Square) -> tuple[Square, Bool[Array, ""]]:
    """The stabilising solution of `A Q + Q A' − Q S Q + W = 0`, if it is positive semidefinite.

    At the least γ, Q usually passes through infinity. `Q (I + Q)⁻¹` only passes through one, and solves a
    Riccati equation of its own, so that is solved in its place.
    """
    units = balance_hamiltonian(*lax.stop_gradient((A, S, W)))
    # Without noise, balancing leaves a common factor free. This one makes Q about one.
    rate, weight = (jnp.abs(M).max() for M in lax.stop_gradient(rescale_riccati(A, S, W, units)[:2]))
    units = units * jnp.where(W.any() | (rate == 0) | (weight == 0), 1, jnp.sqrt(rate / weight))
    A, S, W = rescale_riccati(A, S, W, units)
    solution = solve_riccati(A - W, symmetric(S + 2 * A - W), W, throw=False)
    bounded, I, eps = solution.X, jnp.eye(len(A)), epsilon(A)
    in_range = _is_definite(bounded + eps**0.5 * I) & _is_definite((1 - eps**0.75) * I - bounded)
    exists = (solution.result == RESULTS.successful) & in_range
    bounded = jnp.where(exists, bounded, 0)
    return rescale_form(symmetric(product(bounded, inverse(I - bounded))), units), exists


def _is_definite(M: Square) -> Bool[Array, ""]:
    return jnp.all(pivots(lax.stop_gradient(M)) > 0)


@eqx.filter_jit
def steady_state(scaled: ScaledPlant, gamma: Float[Array, ""]) -> SteadyState:
    X, absorbed = steady_X(scaled)
    auxiliary, M = scaled.auxiliary_at(zero(), X), penalty(scaled.plant, gamma)
    (Qf, Qb), exist = steady_weights(auxiliary, M)
    usable = first_failure(
        ((gamma > 0) & (scaled.epsilon is None or scaled.epsilon > 0), RESULTS.invalid_input),
        (scaled.has_regular_noise(zero()), RESULTS.singular_weight),
    )
    forward = first_of(first_of(usable, absorbed), first_failure((exist[0], RESULTS.no_stabilising_solution)))
    both = first_of(forward, first_failure((exist[1], RESULTS.backward_riccati_failed)))
    return SteadyState(X, Qf, Qb, forward, both)
