"""Compute many scalar results in one vectorised pass over the lanes.

XLA's CPU backend gives each result of an element-wise program its own loop, and recomputes or spills what
they share. The body of a variadic reduction is the one place where it compiles several results together.
So the program becomes the body of a reduction over two equal elements that ignores its accumulator, and
LLVM removes the unused first pass. XLA does not promise the order of a reduction, so `kernels_work` checks
that this holds before it is relied on.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array


def fused(
    function: Callable[..., Sequence[Any]], inputs: Sequence[Array], dtypes: Sequence[Any], lanes: int
) -> list[Array]:
    """`function` of scalars, applied in each lane. `dtypes` are those of its results."""
    # A reduction has one result per operand and of its type, so each result needs a slot of its own.
    operands, free, slots = list(inputs), list(range(len(inputs))), []
    for dtype in dtypes:
        slot = next((i for i in free if operands[i].dtype == dtype), len(operands))
        if slot in free:
            free.remove(slot)
        else:
            operands.append(jnp.zeros((), dtype))
        slots.append(slot)
    zeros = tuple(np.zeros((), operand.dtype) for operand in operands)

    def body(_: Any, elements: Sequence[Array]) -> tuple[Any, ...]:
        results = dict(zip(slots, function(*elements[: len(inputs)])))
        return tuple(results.get(i, zero) for i, zero in enumerate(zeros))

    doubled = tuple(lax.broadcast_in_dim(a, (lanes, 2), (0,) if a.ndim else ()) for a in operands)
    # The barrier makes every result count as used. Otherwise StableHLO looks for dead ones by walking the
    # body as if it were a tree, which takes exponential time.
    results = lax.optimization_barrier(lax.reduce(doubled, zeros, body, (1,)))
    return [results[slot] for slot in slots]


@functools.cache
def kernels_work() -> bool:
    x = np.arange(64, dtype=np.float32)
    probe = lambda a, b: fused(lambda a, b: (a * b + 1, a - b), (a, b), (x.dtype, x.dtype), len(x))
    first, second = jax.jit(probe).lower(x, x).compile()(x, x + 1)
    return np.array_equal(first, x * (x + 1) + 1) and np.array_equal(second, -np.ones_like(x))
