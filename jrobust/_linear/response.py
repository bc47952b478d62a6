"""The frequency response of an estimator's error in steady state, over the uncertainty."""

from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Complex, Float

from .._algebra.dense import inverse
from .._algebra.eigenvalues import eigenvalues
from .._algebra.norms import frequency_response, peak_gain
from .._algebra.response import System
from .._model.abstract_plant import Square, zero
from .._model.arguments import as_shaped, with_array_leaves
from .._model.linear_plant import LinearPlant
from .._results import RESULTS, first_failure, is_traced, raise_on_failure
from .advice import refuse
from .auxiliary import N_matrix, ScaledPlant, penalty
from .base import AbstractRobustHInf
from .checks import check_linear, check_linear_uncertainty, check_time_invariant
from .deltas import as_deltas
from .robust_smoother import inverse_of_sum
from .state_space_filter import StateSpaceFilter
from .steady import SteadyState, is_stable, steady_state

_FREQUENCIES = 400


class ErrorResponse(eqx.Module):
    """What `error_response` returns.

    Attributes:
        omegas: The angular frequencies, `(F,)`.
        deltas: The constant values of the stacked `[Δ1; Δ2]`, `(K, p, q)`.
        response: From `w` to `z − ẑ`, `(K, F, z, w)`.
        gain: Its largest singular value, `(K, F)`.
        peak: The largest gain at any frequency, on the grid or not, `(K,)`. It is infinite where the error
            is unstable.
        transfer: The estimator alone, from `y` to `ẑ`, `(F, z, m)`.
    """

    omegas: Float[Array, " F"]
    deltas: Float[Array, "K p q"]
    response: Complex[Array, "K F z w"]
    gain: Float[Array, "K F"]
    peak: Float[Array, " K"]
    transfer: Complex[Array, "F z m"]

    @property
    def worst(self) -> Float[Array, ""]:
        """The largest peak. The deltas are a finite set, so it is a lower bound on the worst case."""
        return self.peak.max(axis=-1)


class Realisation(NamedTuple):
    """`dξ/dt = A ξ + B y`, `ẑ = C ξ`. On a plant with the `model` `(A, C)`, and no noise, `ξ = tracked x`."""

    A: Float[Array, "k k"]
    B: Float[Array, "k m"]
    C: Float[Array, "z k"]
    tracked: Float[Array, "k n"]
    model: tuple[Square, Float[Array, "m n"]]
    stable: Bool[Array, ""]


def error_response(estimator: Any, omegas: Any = None, *, deltas: Any = None) -> ErrorResponse:
    """The steady-state response from `w` to `z − ẑ`, for constant values of the uncertainty.

    It works under `jit` and `vmap`, and has first derivatives.

    Args:
        estimator: A `RobustHInfFilter`, `RobustHInfSmoother` or `StateSpaceFilter`, on a `LinearPlant`.
        omegas: Angular frequencies. By default, a logarithmic grid around the poles.
        deltas: Values of the stacked `[Δ1; Δ2]`, `(K, p, q)`, or `(K,)` for a scalar. By default they span
            the uncertainty. No finite set proves a bound: another Δ, or one that varies, may be worse.
    """
    if not isinstance(estimator, AbstractRobustHInf | StateSpaceFilter):
        raise TypeError(
            "`estimator` must be a `RobustHInfFilter`, `RobustHInfSmoother` or `StateSpaceFilter`, not a "
            f"{type(estimator).__name__}."
        )
    estimator = with_array_leaves(estimator)
    plant: Any = estimator.plant
    check_linear(plant)
    check_linear_uncertainty(plant)
    check_time_invariant(plant, "`error_response`")
    omegas = None if omegas is None else as_shaped(omegas, "omegas", (None,))
    deltas = as_deltas(deltas, plant, shared=isinstance(estimator, AbstractRobustHInf) and estimator.shared)

    if isinstance(estimator, StateSpaceFilter):
        A, unused = estimator.A, (jnp.zeros_like(plant.A), jnp.zeros_like(plant.C))
        realisation = Realisation(
            A, estimator.B, estimator.C, jnp.zeros((len(A), len(plant.A))), unused, is_stable(A)
        )
    else:
        scaled, gamma, smooths = estimator.scaled, estimator.gamma, estimator.smooths
        state = steady_state(scaled, gamma)
        result = state.result(smooths, gamma)
        if not is_traced(result):
            refuse(scaled, float(gamma), result, smooths)
        realisation = raise_on_failure(realise(scaled, gamma, state, smooths), result)
    peak, result = peaks(plant, realisation, deltas)
    omegas, response, gain, transfer = _on_grid(plant, realisation, deltas, omegas)
    return raise_on_failure(ErrorResponse(omegas, deltas, response, gain, peak, transfer), result)


@eqx.filter_jit
def realise(scaled: ScaledPlant, gamma: Float[Array, ""], state: SteadyState, smooths: bool) -> Realisation:
    (A, B, C, D), L, Qf, Qb = scaled.auxiliary_at(zero(), state.X), scaled.plant.L, state.Qf, state.Qb
    V, n = inverse(D @ D.T), len(A)
    K = (Qf @ C.T + B @ D.T) @ V
    F = A - K @ C
    if not smooths:
        return Realisation(F, K, L, jnp.eye(n), (A, C), jnp.array(True))
    # The second state is λ = (Qf + Qb)⁻¹ (x̂b − x̂f). Its equation needs no Qb when γ = ∞.
    M = penalty(scaled.plant, gamma)
    adjoint = inverse_of_sum(Qf, Qb)[0] @ Qb @ M @ (Qf + Qb) - (F + Qf @ M).T
    joined = jnp.block([[F, jnp.zeros_like(F)], [C.T @ V @ C, adjoint]])
    inputs, outputs = jnp.vstack([K, -C.T @ V]), jnp.hstack([L, L @ Qf])
    return Realisation(joined, inputs, outputs, jnp.eye(2 * n, n), (A, C), jnp.array(True))


def _error_system(plant: LinearPlant, estimator: Realisation, delta: Float[Array, "p q"]) -> System:
    """In the states `x` and `ξ − tracked x`, where an unstable plant that is modelled exactly drops out."""
    n, (A_model, C_model), J = plant.n_states, estimator.model, estimator.tracked
    E1, pushed = plant.E1_at(zero()), delta @ N_matrix(plant, zero())
    A, C = plant.A + E1 @ pushed[: E1.shape[1]], plant.C + plant.E2_at(zero()) @ pushed[E1.shape[1] :]
    mismatch, missed = estimator.B @ (C - C_model) - J @ (A - A_model), plant.L - estimator.C @ J

    # Unless the plant is stable anyway, replace the states that have no path to the error by harmless ones.
    felt = (mismatch != 0).any(axis=0) | (missed != 0).any(axis=0) | is_stable(A)
    felt = lax.fori_loop(0, n, lambda _, felt: felt | (felt[:, None] & (A != 0)).any(axis=0), felt)
    A = jnp.where(felt[:, None], A, -jnp.abs(estimator.A).max() * jnp.eye(n))
    return System(
        jnp.block([[A, jnp.zeros(J.T.shape)], [mismatch, estimator.A]]),
        jnp.vstack([plant.B, estimator.B @ plant.D - J @ plant.B]),
        jnp.hstack([missed, -estimator.C]),
        jnp.zeros((len(plant.L), plant.B.shape[1])),
    )


@eqx.filter_jit
def peaks(plant: LinearPlant, estimator: Realisation, deltas: Float[Array, "K p q"]) -> tuple[Array, RESULTS]:
    def peak(delta: Array) -> tuple[Array, Array]:
        system, n = _error_system(plant, estimator, delta), plant.n_states
        stable, norm = estimator.stable & is_stable(system.A[:n, :n]), peak_gain(*system, throw=False)
        return jnp.where(stable, norm.value, jnp.inf), ~stable | (norm.result == RESULTS.successful)

    values, trusted = lax.map(peak, deltas)
    return values, first_failure((trusted.all(), RESULTS.inaccurate_solution))


@eqx.filter_jit
def _on_grid(
    plant: LinearPlant, estimator: Realisation, deltas: Array, omegas: Array | None
) -> tuple[Array, ...]:
    if omegas is None:
        poles = jnp.concatenate([eigenvalues(lax.stop_gradient(A))[0] for A in (plant.A, estimator.A)])
        fastest = jnp.where(jnp.abs(poles).max() > 0, jnp.abs(poles).max(), 1)
        slowest = jnp.where(jnp.abs(poles) > 1e-7 * fastest, jnp.abs(poles), fastest).min()
        omegas = jnp.geomspace(slowest / 100, 100 * fastest, _FREQUENCIES)
    response = lax.map(
        lambda delta: frequency_response(*_error_system(plant, estimator, delta), omegas), deltas
    )
    matrices = response.reshape(-1, *response.shape[2:])
    finite = jnp.isfinite(matrices)
    gain = lax.map(lambda G: jnp.linalg.norm(G, 2), jnp.where(finite, matrices, 0))
    gain = jnp.where(finite.all(axis=(1, 2)), gain, jnp.inf).reshape(response.shape[:2])
    return omegas, response, gain, frequency_response(*estimator[:3], None, omegas)
