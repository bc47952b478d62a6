"""Primitives that XLA would hand to a library one lane at a time, spelled out so that they vectorise."""

import math
from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, UInt32

from .graph import Graph, Node

# π in three parts. The first two are short, so that their multiples are exact.
_PI = 3.1415926218032837, 3.1786509424591713e-08, 1.2246467991473532e-16


def _half_turns(x: Float[Array, ""]) -> tuple[Array, Array]:
    """`r` in [−π/2, π/2] and a sign, such that sin x = sign · sin r and cos x = sign · cos r."""
    k = jnp.floor(x * (1 / math.pi) + 0.5)
    r = x - k * _PI[0] - k * _PI[1] - k * _PI[2]
    return jnp.where(jnp.abs(r) > 2, 0.0, r), 1 - 2 * (k - 2 * jnp.floor(k * 0.5))


def _taylor(r: Array, first_power: int) -> Array:
    total = jnp.zeros_like(r)
    for i in reversed(range(11)):
        total = total * (r * r) + (-1) ** i / math.factorial(2 * i + first_power)
    return total


def sin(x: Float[Array, ""]) -> Float[Array, ""]:
    r, sign = _half_turns(x)
    return sign * r * _taylor(r, 1)


def cos(x: Float[Array, ""]) -> Float[Array, ""]:
    r, sign = _half_turns(x)
    return sign * _taylor(r, 0)


def threefry(key0: Array, key1: Array, x0: Array, x1: Array) -> tuple[UInt32[Array, ""], UInt32[Array, ""]]:
    """JAX's random bits: Threefry-2x32 of Salmon et al., "Parallel random numbers: as easy as 1, 2, 3"."""
    keys = key0, key1, key0 ^ key1 ^ np.uint32(0x1BD11BDA)
    x0, x1 = x0 + key0, x1 + key1
    for block in range(1, 6):
        for bits in (13, 15, 26, 6) if block % 2 else (17, 29, 16, 24):
            x0 = x0 + x1
            x1 = x0 ^ (
                lax.shift_left(x1, np.uint32(bits)) | lax.shift_right_logical(x1, np.uint32(32 - bits))
            )
        x0, x1 = x0 + keys[block % 3], x1 + keys[(block + 1) % 3] + np.uint32(block)
    return x0, x1


EXPANSIONS: dict[tuple[str, str], Callable[..., object]] = {
    ("sin", "float64"): sin,
    ("cos", "float64"): cos,
    ("threefry2x32", "uint32"): threefry,
}


def solve_linear(graph: Graph, rows: list[list[Node]]) -> list[Node]:
    """Gaussian elimination with partial pivoting on the rows of `[A, b]`, skipping structural zeros."""
    apply, size, dtype = graph.apply, len(rows), rows[0][0].dtype
    reciprocals = []
    for k in range(size):
        below = [i for i in range(k + 1, size) if not rows[i][k].equals(0)]
        for i in below:
            swap = apply("gt", apply("abs", rows[i][k]), apply("abs", rows[k][k]))
            if rows[k][k].equals(0):
                swap = graph.constant(True, bool)
            rows[k], rows[i] = (
                [apply("select", swap, b, a) for a, b in zip(rows[k], rows[i])],
                [apply("select", swap, a, b) for a, b in zip(rows[k], rows[i])],
            )
        reciprocals.append(apply("div", graph.constant(1, dtype), rows[k][k]))
        for i in below:
            factor = apply("mul", rows[i][k], reciprocals[k])
            rows[i] = [apply("sub", a, apply("mul", factor, b)) for a, b in zip(rows[i], rows[k])]
            rows[i][k] = graph.constant(0, dtype)
    x = [row[-1] for row in rows]
    for k in reversed(range(size)):
        for j in range(k + 1, size):
            x[k] = apply("sub", x[k], apply("mul", rows[k][j], x[j]))
        x[k] = apply("mul", x[k], reciprocals[k])
    return x
