"""Choosing between arrays and pytrees, and freezing them."""

from typing import TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool

T = TypeVar("T")


def where(condition: Bool[Array, ""], chosen: T, otherwise: T) -> T:
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), chosen, otherwise)


def larger(a: ArrayLike, b: ArrayLike) -> Array:
    """One instruction, where `jnp.maximum` takes several to order zeros and pass on NaN. A NaN in `a` is lost."""
    return jnp.where(jnp.greater(a, b), a, b)


def smaller(a: ArrayLike, b: ArrayLike) -> Array:
    return jnp.where(jnp.less(a, b), a, b)


def frozen(tree: T) -> T:
    """Without derivatives. Unlike `lax.stop_gradient`, it accepts functions among the leaves."""
    return jax.tree.map(
        lambda leaf: jax.lax.stop_gradient(leaf) if eqx.is_inexact_array(leaf) else leaf, tree
    )
