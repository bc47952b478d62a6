"""The transfer matrix of `dx = A x + B w`, `z = C x + D w` on the imaginary axis."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Complex, Float

from .arguments import all_finite, as_matrices, as_real
from .balancing import balance, rescale_dynamics
from .dense import inverse, product


class System(NamedTuple):
    """The four matrices of a linear system."""

    A: Float[Array, "n n"]
    B: Float[Array, "n m"]
    C: Float[Array, "p n"]
    D: Float[Array, "p m"]


def as_system(A: Any, B: Any, C: Any, D: Any) -> System:
    """Check the four matrices. `D = None` is zero."""
    return System(*as_matrices(A=(A, "nn"), B=(B, "nm"), C=(C, "pn"), D=(D, "pm")))


def balanced(system: System) -> System:
    """The same transfer matrix, from states in well-chosen units."""
    A, B, C, D = system
    d = balance(A)
    return System(rescale_dynamics(A, d), B / d[:, None], C * d[None, :], D)


def resolvent(A: Float[Array, "n n"], omega: Float[Array, ""]) -> Complex[Array, "n n"]:
    """`(jω I - A)⁻¹`."""
    return inverse(1j * omega * jnp.eye(len(A), dtype=A.dtype) - A)


def response_at(system: System, omega: Float[Array, ""]) -> Complex[Array, "p m"]:
    """`C (jω I - A)⁻¹ B + D`, which is `D` at infinite frequency."""
    A, B, C, D = system
    at_infinity = jnp.isinf(omega)
    R = resolvent(jnp.where(at_infinity, 0, A), jnp.where(at_infinity, 1, omega))
    return jnp.where(at_infinity, 0, product(C, R, B)) + D


def frequency_response(A: Any, B: Any, C: Any, D: Any, omegas: Any) -> Complex[Array, "... p m"]:
    """Evaluate `C (jω I - A)⁻¹ B + D`. The system need not be stable.

    Args:
        A: An `(n, n)` matrix.
        B: An `(n, m)` matrix.
        C: A `(p, n)` matrix.
        D: A `(p, m)` matrix. `None` means zero.
        omegas: Angular frequencies, in an array of any shape. Infinity is allowed.

    Returns:
        A complex array of shape `(*omegas.shape, p, m)`. Exactly on a pole, its entries are infinite.
    """
    return _responses(as_system(A, B, C, D), as_real("omegas", omegas))


@jax.jit
def _responses(system: System, omegas: Float[Array, "..."]) -> Complex[Array, "... p m"]:
    system = balanced(system)
    data_is_finite = all_finite(*system)

    def evaluate(omega: Array) -> Array:
        G = response_at(system, omega)
        return jnp.where(jnp.isnan(G) & data_is_finite & ~jnp.isnan(omega), jnp.inf, G)

    # Batches bound the memory, which is n² per frequency.
    G = lax.map(evaluate, omegas.astype(system.A.dtype).ravel(), batch_size=4096)
    return G.reshape(*omegas.shape, *system.D.shape)
