"""What a matrix equation's solver returns, and when its answer counts as accurate."""

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from .._results import RESULTS
from .dense import epsilon


class MatrixSolution(eqx.Module):
    """The solution of a Riccati or Lyapunov equation.

    Attributes:
        X: The symmetric solution. After a failure it is zero, and so are its derivatives.
        result: `RESULTS.successful`, or why the solve failed.
        residual: The size of the equation's left side relative to its terms, with the states balanced.
            It lies between 0 and 1, and has no derivative.
    """

    X: Float[Array, "n n"]
    result: RESULTS
    residual: Float[Array, ""]


def is_accurate(residual: Float[Array, ""], correction: Float[Array, ""]) -> Bool[Array, ""]:
    """Judge a relative residual, and the relative size of the last step of refinement.

    An ill-conditioned equation has a small residual far from its solution. The step estimates the error.
    """
    eps = epsilon(residual)
    return (residual <= eps ** (2 / 3)) & (correction <= eps ** (1 / 3))


def reported(residual: Float[Array, ""]) -> Float[Array, ""]:
    """A relative residual, with the worst possible value in place of NaN."""
    return jnp.where(residual < 1, residual, 1)
