"""The terms that turn a nominal filter into a robust one."""

import jax
from jaxtyping import Array, Float

from .._engine.riccati import RiccatiTerms
from .._model.abstract_plant import AbstractPlant, Input, State, Time


def robust_terms(
    nominal: RiccatiTerms,
    plant: AbstractPlant,
    point: tuple[Time, State, Input],
    spacing: Time | None,
    *,
    gamma: Float[Array, ""],
    s: Float[Array, ""],
    c: int,
    bias: bool,
) -> RiccatiTerms:
    """With `J = ∇N`: `W += s² E1 E1'`, `R += s² E2 E2'`, `M = c s⁻² J'J + γ⁻² L'L` and `b = s⁻² J'N`."""
    t = point[0]
    L, E1, E2 = plant.L_at(t), plant.E1_at(t), plant.E2_at(t)
    N, J = plant.N_at(*point), jax.jacfwd(plant.N_at, argnums=1)(*point)
    return nominal._replace(
        W=nominal.W + s**2 * (E1 @ E1.T),
        R=nominal.R + s**2 * (E2 @ E2.T) / (1 if spacing is None else spacing),
        M=c * s**-2 * (J.T @ J) + gamma**-2 * (L.T @ L),
        b=s**-2 * (J.T @ N) if bias else None,
    )
