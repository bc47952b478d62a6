"""The mean and covariance of a weighted mixture."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._model.abstract_plant import AbstractPlant, Square, State

Weights = Float[Array, " members"]
States = Float[Array, "members n"]


def mixed_moments(
    weights: Weights, means: Float[Array, "members k"], covariances: Float[Array, "members k k"]
) -> tuple[Float[Array, " k"], Float[Array, "k k"]]:
    mean = weights @ means
    offsets = means - mean[None]
    return mean, jnp.tensordot(weights, covariances, 1) + offsets.T @ (weights[:, None] * offsets)


def mixture(
    plant: AbstractPlant, weights: Weights, xs: States, Ps: Float[Array, "members k k"]
) -> tuple[State, Square]:
    base, offsets = _about_the_heaviest(plant, weights, xs)
    mean, P = mixed_moments(weights, offsets, Ps)
    return plant.moved(base, mean), P


def mixture_mean(plant: AbstractPlant, weights: Weights, xs: States) -> State:
    base, offsets = _about_the_heaviest(plant, weights, xs)
    return plant.moved(base, weights @ offsets)


def _about_the_heaviest(plant: AbstractPlant, weights: Weights, xs: States) -> tuple[State, Array]:
    """Angles and attitudes can be averaged only as offsets from one of them."""
    base, heaviest = xs[0], weights[0]
    for x, weight in zip(xs[1:], weights[1:]):
        base = jnp.where(weight > heaviest, x, base)
        heaviest = jnp.maximum(weight, heaviest)
    return base, jax.vmap(lambda x: plant.state_error(x, base))(xs)
