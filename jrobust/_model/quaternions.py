"""Unit quaternions, scalar first, as a manifold.

See Solà, "Quaternion kinematics for the error-state Kalman filter". Errors are rotation vectors in the body's frame.
"""

import dataclasses

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

Quaternion = Float[Array, " 4"]
Rotation = Float[Array, " 3"]

# Below this squared angle the series are exact to rounding. Unlike the closed forms, they have a slope at zero.
_SMALL = 1e-6


def vector_product_matrix(q: Quaternion) -> Float[Array, "4 3"]:
    """`Ξ` with `q ⊗ (0, v) = Ξ v`. Its columns are orthogonal to `q` and to each other."""
    w, x, y, z = q
    return jnp.array([[-x, -y, -z], [w, -z, y], [z, w, -x], [-y, x, w]])


@dataclasses.dataclass(frozen=True)
class UnitQuaternions:
    origin = (1.0, 0.0, 0.0, 0.0)

    def project(self, q: Quaternion) -> Quaternion:
        return q * lax.rsqrt(q @ q)

    def plus(self, q: Quaternion, d: Rotation) -> Quaternion:
        """`q ⊗ exp(d / 2)`."""
        square = d @ d / 4
        is_small = square < _SMALL
        half = jnp.sqrt(jnp.where(is_small, 1, square))
        cos = jnp.where(is_small, 1 - square / 2 * (1 - square / 12), jnp.cos(half))
        sinc = jnp.where(is_small, 1 - square / 6 * (1 - square / 20), jnp.sin(half) / half)
        return cos * q + vector_product_matrix(q) @ (sinc / 2 * d)

    def minus(self, q: Quaternion, base: Quaternion) -> Rotation:
        """`2 log(base⁻¹ ⊗ q)`, the short way round, so that q and −q give the same."""
        cos = base @ q
        vector = q @ vector_product_matrix(base) * jnp.where(cos < 0, -1, 1)
        cos = jnp.abs(cos)
        is_small = vector @ vector < _SMALL * cos**2
        sin = jnp.sqrt(jnp.where(is_small, 1, vector @ vector))
        secant = 1 / jnp.where(is_small, cos, 1)
        square = vector @ vector * secant**2
        series = secant * (1 - square / 3 + square**2 / 5)
        return 2 * jnp.where(is_small, series, jnp.arctan2(sin, cos) / sin) * vector

    def bases(self, q: Quaternion) -> tuple[Float[Array, "4 3"], Float[Array, "3 4"]]:
        Xi = vector_product_matrix(q)
        return Xi / 2, 2 * Xi.T
