"""Eigenvalues by the shifted QR algorithm, because `jnp.linalg.eigvals` leaves a GPU for the host."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Complex, Float

from .dense import epsilon, product, qr

_MAX_STEPS_EACH = 60


def _hessenberg(M: Float[Array, "n n"]) -> Float[Array, "n n"]:
    """A similar matrix that is zero below its subdiagonal, by Householder reflections."""
    rows = jnp.arange(len(M))

    def reflect(k: Array, M: Array) -> Array:
        v = jnp.where(rows > k, M[:, k], 0)
        v = v.at[k + 1].add(jnp.copysign(jnp.linalg.norm(v), v[k + 1]))
        length = jnp.linalg.norm(v)
        v = (v / jnp.where(length > 0, length, 1))[:, None]
        M -= 2 * v * product(v.T, M)
        return M - 2 * product(M, v) * v.T

    return jnp.triu(lax.fori_loop(0, len(M) - 2, reflect, M), -1) if len(M) > 2 else M


def _wilkinson_shift(corner: Complex[Array, "2 2"]) -> Complex[Array, ""]:
    """The eigenvalue of `corner` that is nearer to its last entry."""
    half_gap, coupling = (corner[0, 0] - corner[1, 1]) / 2, corner[0, 1] * corner[1, 0]
    root = jnp.sqrt(half_gap**2 + coupling)
    divisor = half_gap + jnp.where((half_gap.conj() * root).real >= 0, root, -root)
    return corner[1, 1] - coupling / jnp.where(divisor == 0, 1, divisor)


@jax.jit
def eigenvalues(M: Float[Array, "n n"]) -> tuple[Complex[Array, " n"], Bool[Array, ""]]:
    """The eigenvalues of a balanced matrix, and whether all were found."""
    n, eps = len(M), epsilon(M)
    if n == 1:
        return M[0] + 0j, jnp.isfinite(M[0, 0])
    unit = jnp.maximum(jnp.abs(M).max(), jnp.finfo(M.dtype).tiny)
    H = _hessenberg(M / unit) + 0j
    rows, I = jnp.arange(n), jnp.eye(n, dtype=H.dtype)

    def deflate(H: Array) -> tuple[Array, Array]:
        """Drop negligible subdiagonal entries, and find the last row that still has one."""
        diagonal, below = jnp.abs(jnp.diag(H)), jnp.abs(jnp.diag(H, -1))
        coupled = jnp.pad(below > eps * (diagonal[:-1] + diagonal[1:] + eps), (1, 0))
        keep = (rows[:, None] <= rows[None, :]) | (coupled[:, None] & (rows[:, None] == rows[None, :] + 1))
        return jnp.where(keep, H, 0), jnp.where(coupled, rows, 0).max()

    def step(state: tuple[Any, ...]) -> tuple[Any, ...]:
        H, last, attempts = state
        corner = lax.dynamic_slice(H, (last - 1, last - 1), (2, 2))
        # A spectrum that is symmetric about the shift, as a Hamiltonian's can be, stalls until it is nudged.
        shift = _wilkinson_shift(corner) + (attempts % 8 == 7) * (0.6 + 0.4j) * jnp.abs(corner[1, 0])
        # Finished rows are left alone, since shifting them would blur their small eigenvalues.
        active = (rows[:, None] <= last) & (rows[None, :] <= last)
        Q, R = qr(jnp.where(active, H - shift * I, I))
        H, new_last = deflate(jnp.where(active, product(R, Q) + shift * I, H))
        return H, new_last, jnp.where(new_last < last, 0, attempts + 1)

    unfinished = lambda state: (state[1] > 0) & (state[2] < _MAX_STEPS_EACH)
    H, last, _ = lax.while_loop(unfinished, step, (*deflate(H), 0))
    return unit * jnp.diag(H), (last == 0) & jnp.isfinite(H).all()
