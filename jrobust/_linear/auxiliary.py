"""The certain plant that stands in for an uncertain one.

Blanco, Neveux and Thomas, "H∞ smoothing for continuous uncertain systems", treat `ε Δ N x` as more noise:

    B̄ = [B, E1/ε]    D̄ = [D, E2/ε]    −dX/dt = A'X + X A + X B̄ B̄' X + ε² N'N
    Ā = A + B̄ B̄' X    C̄ = C + D̄ B̄' X
"""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from .._algebra.dense import epsilon as rounding
from .._algebra.dense import inverse, product
from .._model.abstract_plant import Square, Time, zero
from .._model.linear_plant import LinearPlant


class Auxiliary(NamedTuple):
    """`Ā`, `B̄`, `C̄` and `D̄`."""

    A: Square
    B: Float[Array, "n w"]
    C: Float[Array, "m n"]
    D: Float[Array, "m w"]


class ScaledPlant(eqx.Module):
    """A plant with the scale `ε` of its uncertainty. `shared` says whether one Δ feeds both `E1` and `E2`."""

    plant: LinearPlant
    epsilon: Float[Array, ""] | None
    shared: bool = eqx.field(static=True)

    @property
    def is_robust(self) -> bool:
        return self.epsilon is not None and self.plant.uncertainty is not None

    @property
    def varies(self) -> bool:
        return self.is_robust and uncertainty_varies(self.plant)

    def noise_at(self, t: Time) -> tuple[Float[Array, "n w"], Float[Array, "m w"]]:
        """`B̄` and `D̄`."""
        plant = self.plant
        if self.epsilon is None or plant.uncertainty is None:
            return plant.B, plant.D
        E1, E2 = plant.E1_at(t), plant.E2_at(t)
        if not self.shared:
            E1, E2 = jnp.pad(E1, ((0, 0), (0, E2.shape[1]))), jnp.pad(E2, ((0, 0), (E1.shape[1], 0)))
        return jnp.hstack([plant.B, E1 / self.epsilon]), jnp.hstack([plant.D, E2 / self.epsilon])

    def weights_at(self, t: Time) -> tuple[Square, Square]:
        """`B̄ B̄'` and `ε² N'N`, the weights in the equation for `X`."""
        assert self.epsilon is not None
        B, N = self.noise_at(t)[0], self.epsilon * N_matrix(self.plant, t)
        return B @ B.T, N.T @ N

    def auxiliary_at(self, t: Time, X: Square) -> Auxiliary:
        B, D = self.noise_at(t)
        if not self.is_robust:
            return Auxiliary(self.plant.A, B, self.plant.C, D)
        worst_noise = B.T @ X
        return Auxiliary(self.plant.A + B @ worst_noise, B, self.plant.C + D @ worst_noise, D)

    def has_regular_noise(self, t: Time) -> Bool[Array, ""]:
        """Whether `D̄ D̄'` is further than rounding error from singular, in any units."""
        D = lax.stop_gradient(self.noise_at(t)[1])
        D = D / jnp.linalg.norm(D, axis=1, keepdims=True)
        return 10 * rounding(D) * jnp.abs(inverse(product(D, D.T))).sum() < 1


def N_matrix(plant: LinearPlant, t: Time) -> Float[Array, "q n"]:
    if plant.uncertainty is not None and not callable(plant.uncertainty.N):
        return plant.uncertainty.N
    return jax.jacfwd(plant.N_at, argnums=1)(t, *plant.origin()[1:])


def uncertainty_varies(plant: LinearPlant) -> bool:
    """Whether `N`, `E1` or `E2` reads `t`."""
    matrices = lambda t, x, u: (plant.N_at(t, x, u), plant.E1_at(t), plant.E2_at(t))
    jaxpr = jax.make_jaxpr(matrices)(zero(), *plant.origin()[1:]).jaxpr
    return any(variable is jaxpr.invars[0] for equation in jaxpr.eqns for variable in equation.invars)


def penalty(plant: LinearPlant, gamma: Float[Array, ""]) -> Square:
    """`γ⁻² L'L`."""
    return gamma**-2 * (plant.L.T @ plant.L)
