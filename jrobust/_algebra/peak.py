"""Find the peak of a frequency response by the level-set method of Bruinsma and Steinbuch.

A singular value of `G(jω)` equals `γ` exactly where `jω` is an eigenvalue of a Hamiltonian matrix. Those
frequencies bound every interval where the gain exceeds `γ`, however narrow it is.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Complex, Float

from .balancing import balance_hamiltonian, rescale_riccati
from .dense import epsilon, inverse, product, svd
from .eigenvalues import eigenvalues
from .response import System, resolvent, response_at

Scalar = Float[Array, ""]

_MAX_LEVELS = 50


class Peak(NamedTuple):
    """Where the gain is largest, and what the search learnt about the poles."""

    gain: Scalar
    frequency: Scalar
    off_axis: Bool[Array, ""]
    stable: Bool[Array, ""]
    converged: Bool[Array, ""]


def _is_off_axis(A: Float[Array, "n n"], poles: Complex[Array, " n"]) -> Bool[Array, ""]:
    """Whether `jω I - A` is further than rounding error from singular beside every pole.

    Real parts would not tell: rounding moves a double pole by √eps.
    """

    def condition(omega: Scalar) -> Scalar:
        R = jnp.abs(resolvent(A, omega))
        return (R * jnp.abs(A.T)).sum() + jnp.abs(omega) * jnp.trace(R)

    # A pole at the origin needs its own probe, as its computed frequency is nothing but rounding error.
    return (100 * epsilon(A) * jax.vmap(condition)(jnp.pad(poles.imag, (0, 1))) < 1).all()


def _gains(system: System, omegas: Float[Array, " k"]) -> Float[Array, " k"]:
    G = jax.vmap(response_at, (None, 0))(system, omegas)
    G = jnp.where(jnp.isfinite(G), G, 0)  # Only on a pole, which is reported; LAPACK may never return on NaN.
    if min(system.D.shape) > 1:
        return jax.vmap(svd)(G)[1][:, 0]
    largest = jnp.abs(G).max(axis=(1, 2), keepdims=True)
    return largest[:, 0, 0] * jnp.linalg.norm(G / jnp.where(largest > 0, largest, 1), axis=(1, 2))


def _hamiltonian(system: System, level: Scalar) -> Float[Array, "2n 2n"]:
    """The matrix whose imaginary eigenvalues are the frequencies where a singular value equals `level`."""
    A, B, C, D = system
    B, C, D = B / jnp.sqrt(level), C / jnp.sqrt(level), D / level
    V = inverse(jnp.eye(len(D), dtype=D.dtype) - product(D, D.T))
    BD = product(B, D.T)
    A, S, W = A + product(BD, V, C), -product(C.T, V, C), product(B, B.T) + product(BD, V, BD.T)
    d = balance_hamiltonian(A, S, W)
    A, S, W = rescale_riccati(A, S, W, d)
    return jnp.block([[A.T, -S], [-W, -A]])


def _first_guesses(poles: Complex[Array, " n"]) -> Float[Array, " k"]:
    """Both ends of the axis, the resonances, and enough other points that only `G = 0` vanishes on all."""
    speeds = jnp.abs(poles)
    grid = jnp.geomspace(speeds.min() / 8, speeds.max() * 8, len(poles) + 8, dtype=speeds.dtype)
    return jnp.concatenate([jnp.zeros(1, speeds.dtype), jnp.abs(poles.imag), grid, jnp.inf * speeds[:1]])


def find_peak(system: System, allow_unstable: Bool[Array, ""]) -> Peak:
    """Search a balanced system. If its poles rule it out, the search is skipped."""
    eps = epsilon(system.A)
    poles, poles_found = eigenvalues(system.A)
    off_axis, stable = _is_off_axis(system.A, poles), (poles.real < 0).all()

    omegas = _first_guesses(poles)
    gains = _gains(system, omegas)
    # The Hamiltonian is infinite at the level of D, so the search keeps a wider berth there.
    lowest_level = gains[-1] * (1 + eps**0.5)

    def raise_level(state: tuple[Any, ...]) -> tuple[Any, ...]:
        gain, frequency, _, _, count = state
        level = jnp.maximum(gain * (1 + eps**0.75), lowest_level)
        roots, found = eigenvalues(_hamiltonian(system, level))
        # Taking every eigenvalue as a crossing costs a few idle probes, and needs no threshold on real parts.
        edges = jnp.sqrt(jnp.sort(jnp.abs(roots.imag)))
        omegas = edges[:-1] * edges[1:]
        gains = _gains(system, omegas)
        best = jnp.argmax(gains)
        frequency = jnp.where(gains[best] > gain * (1 + 4 * eps), omegas[best], frequency)
        return jnp.maximum(gains[best], gain), frequency, found & (gains[best] > level), found, count + 1

    best = jnp.argmax(gains >= gains.max() * (1 - 4 * eps))  # A tie within rounding goes to zero frequency.
    worthwhile = poles_found & off_axis & (stable | allow_unstable) & (gains[best] > 0)
    gain, frequency, rising, found, _ = lax.while_loop(
        lambda state: state[2] & (state[4] < _MAX_LEVELS),
        raise_level,
        (gains[best], omegas[best], worthwhile, poles_found, 0),
    )
    return Peak(gain, frequency, off_axis, stable, found & ~rising & jnp.isfinite(gain))
