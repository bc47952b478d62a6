"""Dense matrix operations that stay fast for large batches of very small matrices."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

Square = Float[Array, "n n"]

# Up to this size a library call per matrix costs more than arithmetic that is fused over the batch.
_SMALL = 10


def epsilon(M: Array) -> float:
    """The spacing of the floating-point numbers near one, in the type of `M`."""
    return float(jnp.finfo(M.dtype).eps)


def size_of(M: Float[Array, "n m"]) -> Float[Array, ""]:
    """The sum of the magnitudes: a submultiplicative norm that squares nothing, so overflows late."""
    return jnp.abs(M).sum()


def ratio(part: Float[Array, ""], whole: Float[Array, ""]) -> Float[Array, ""]:
    """`part / whole`, with 0 / 0 = 0."""
    return jnp.where(part == 0, 0, part / whole)


def symmetric(M: Float[Array, "... n n"]) -> Float[Array, "... n n"]:
    """The symmetric part."""
    return (M + M.mT) / 2


def product(*factors: Array) -> Array:
    """A matrix product in full precision, which `@` does not give for float32 on a GPU."""

    def times(L: Array, R: Array) -> Array:
        if L.shape[-1] > _SMALL:
            return jnp.matmul(L, R, precision=lax.Precision.HIGHEST)
        terms = (L[:, k, None] * R[None, k, :] for k in range(L.shape[-1]))
        return functools.reduce(jnp.add, terms)

    return functools.reduce(times, factors)


def _one_at_a_time(factorise: Callable[[Array], Any]) -> Callable[[Array], Any]:
    """Under vmap on a CPU, loop over the batch.

    A batched LAPACK call waits for XLA's thread pool from inside it, so as many concurrent calls as there are
    cores wait for ever.
    """
    looped = jax.custom_batching.sequential_vmap(factorise)
    return lambda M: lax.platform_dependent(M, cpu=looped, default=factorise)


# None of these has a derivative.
qr = _one_at_a_time(lambda M: tuple(jnp.linalg.qr(M)))
svd = _one_at_a_time(lambda M: tuple(jnp.linalg.svd(M, full_matrices=False)))
_large_inverse = _one_at_a_time(jnp.linalg.inv)


@jax.custom_jvp
@jax.jit
def inverse(M: Float[Array, "n n"]) -> Float[Array, "n n"]:
    """The inverse, by elimination with partial pivoting. It is not finite if `M` is singular."""
    n = len(M)
    if n == 1:  # One measurement is common, and this spares compiling a loop for it.
        return 1 / M
    if n > _SMALL:
        return _large_inverse(M)
    rows = jnp.arange(n)

    def eliminate(k: Array, table: Array) -> Array:
        column = table[:, k]
        pivot = jnp.argmax(jnp.where(rows >= k, jnp.abs(column), -1))
        pivot_row = table[pivot] / column[pivot]
        displaced_row = table[k] - column[k] * pivot_row
        table = jnp.where((rows == pivot)[:, None], displaced_row[None], table - jnp.outer(column, pivot_row))
        return jnp.where((rows == k)[:, None], pivot_row[None], table)

    return lax.fori_loop(0, n, eliminate, jnp.hstack([M, jnp.eye(n, dtype=M.dtype)]))[:, n:]


@inverse.defjvp
def _(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    M_inverse = inverse(*primals)
    return M_inverse, -product(M_inverse, *tangents, M_inverse)
