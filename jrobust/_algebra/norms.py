"""The H2, H∞ and L∞ norms of `dx = A x + B w`, `z = C x + D w`."""

from typing import Any

import equinox as eqx
import equinox.internal as eqxi
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from .._results import RESULTS, first_failure, raise_on_failure
from .arguments import all_finite
from .dense import product, svd
from .lyapunov import solve_lyapunov
from .peak import find_peak
from .response import System, as_system, balanced, frequency_response, response_at

__all__ = ["Norm", "frequency_response", "h2_norm", "hinf_norm", "peak_gain"]


class Norm(eqx.Module):
    """A norm of a system.

    Attributes:
        value: The norm. After any failure it is infinite, so that it passes no bound, and its derivatives
            are zero.
        result: `successful`, `unstable_system`, `inaccurate_solution` or `not_finite`.
        frequency: The angular frequency of the peak, which has no derivative. It is infinite if the peak is
            the gain of `D`, zero after a failure, and `None` for the H2 norm.
    """

    value: Float[Array, ""]
    result: RESULTS
    frequency: Float[Array, ""] | None = None


def h2_norm(A: Any, B: Any, C: Any, D: Any = None, *, throw: bool = True) -> Norm:
    """The H2 norm of a stable system: the root mean square of `z` when `w` is unit white noise.

    Args:
        A: An `(n, n)` matrix.
        B: An `(n, m)` matrix.
        C: A `(p, n)` matrix.
        D: A `(p, m)` matrix. `None` means zero. Any other than zero passes white noise straight through,
            so the norm is then infinite, and `result` is `successful`.
        throw: Whether a failure raises. Otherwise `result` reports it.
    """
    norm = _h2_norm(as_system(A, B, C, D))
    return raise_on_failure(norm, norm.result) if throw else norm


def hinf_norm(A: Any, B: Any, C: Any, D: Any = None, *, throw: bool = True) -> Norm:
    """The H∞ norm of a stable system: the largest singular value of its response at any frequency.

    No grid is involved, so no peak is too narrow. First derivatives work in both modes; where two peaks tie
    they are those of one of them. Asking for a second derivative raises.

    Args:
        A: An `(n, n)` matrix. Every mode must be stable, even one that `B` or `C` hides.
        B: An `(n, m)` matrix.
        C: A `(p, n)` matrix.
        D: A `(p, m)` matrix. `None` means zero.
        throw: Whether a failure raises. Otherwise `result` reports it.
    """
    norm = _peak_norm(as_system(A, B, C, D), allow_unstable=False)
    return raise_on_failure(norm, norm.result) if throw else norm


def peak_gain(A: Any, B: Any, C: Any, D: Any = None, *, throw: bool = True) -> Norm:
    """The L∞ norm: like `hinf_norm`, but with poles allowed on both sides of the axis, as a smoother has.

    A pole on the axis gives `unstable_system`.
    """
    norm = _peak_norm(as_system(A, B, C, D), allow_unstable=True)
    return raise_on_failure(norm, norm.result) if throw else norm


def _kept_if(condition: Array, system: System) -> System:
    """The system, or else a harmless one, which keeps NaN out of the derivatives."""
    A = jnp.where(condition, system.A, -jnp.eye(len(system.A), dtype=system.A.dtype))
    return System(A, *(jnp.where(condition, M, 0) for M in system[1:]))


@jax.jit
def _h2_norm(system: System) -> Norm:
    finite = all_finite(*system)
    A, B, C, D = _kept_if(finite, system)
    gramian = solve_lyapunov(A, product(B, B.T), throw=False)
    variance = (product(C, gramian.X) * C).sum()
    result = RESULTS.where(finite & jnp.isfinite(variance), gramian.result, RESULTS.not_finite)
    # The root has no slope at zero, and rounding can take a zero variance below it.
    value = jnp.where(variance > 0, jnp.sqrt(jnp.where(variance > 0, variance, 1)), 0)
    return Norm(jnp.where((result == RESULTS.successful) & (D == 0).all(), value, jnp.inf), result)


@jax.custom_jvp
def _differentiable_peak(system: System, allow_unstable: Bool[Array, ""]) -> Norm:
    finite = all_finite(*system)
    peak = find_peak(balanced(_kept_if(finite, system)), allow_unstable)
    result = first_failure(
        (finite, RESULTS.not_finite),
        (peak.off_axis & (peak.stable | allow_unstable), RESULTS.unstable_system),
        (peak.converged, RESULTS.inaccurate_solution),
    )
    found = result == RESULTS.successful
    return Norm(jnp.where(found, peak.gain, jnp.inf), result, jnp.where(found, peak.frequency, 0))


@_differentiable_peak.defjvp
def _(primals: tuple[System, Array], tangents: tuple[System, Array]) -> tuple[Norm, Norm]:
    # At a maximum the frequency and the singular vectors can be held still, but only to first order.
    system = eqxi.nondifferentiable(primals[0], msg="hinf_norm and peak_gain have only first derivatives.")
    norm = _differentiable_peak(system, primals[1])
    usable = (norm.result == RESULTS.successful) & (norm.value > 0)
    omega = jnp.asarray(norm.frequency)
    response = lambda system: response_at(balanced(_kept_if(usable, system)), omega)
    G, dG = jax.jvp(response, (system,), tangents[:1])
    U, _, Vh = svd(G)
    slope = (jnp.outer(U[:, 0], Vh[0]).conj() * dG).sum().real
    return norm, Norm(slope, jax.custom_derivatives.zero_from_primal(norm.result), lax.full_like(slope, 0))


_peak_norm = jax.jit(_differentiable_peak)
