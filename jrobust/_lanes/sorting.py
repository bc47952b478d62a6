"""Sorting with a network of comparisons, so that every lane does the same work."""

from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Int

from .node import INDEX


def _is_less(a: Array, b: Array) -> Bool[Array, "..."]:
    """In JAX's order the two zeros are equal, and every NaN comes last."""
    return ~(a >= b) & (a == a) if a.dtype.kind == "f" else a < b  # noqa: PLR0124


def _precedes(first: Sequence[Array], second: Sequence[Array]) -> Bool[Array, "..."]:
    a, b = first[0], second[0]
    if len(first) == 1:
        return _is_less(a, b)
    return _is_less(a, b) | (~_is_less(b, a) & _precedes(first[1:], second[1:]))


def sort(*operands: Array, dimension: int, is_stable: bool, num_keys: int) -> list[Array]:
    """Batcher's bitonic network. The original position is the last key, which makes it stable."""
    shape, length = operands[0].shape, operands[0].shape[dimension]
    if length <= 1:
        return list(operands)
    position, line = lax.broadcasted_iota(INDEX, shape, dimension), lax.iota(INDEX, length)

    def exchange(columns: list[Array], flipped_bits: Array) -> tuple[list[Array], None]:
        partner = lax.select((line ^ flipped_bits) < length, line ^ flipped_bits, line)
        lower, upper = (
            [jnp.take(column, i, dimension, mode="clip") for column in columns]
            for i in (lax.min(line, partner), lax.max(line, partner))
        )
        is_reversed = _precedes(upper[: num_keys + 1], lower[: num_keys + 1])
        is_lower = lax.broadcast_in_dim(line <= partner, shape, [dimension])
        pick = lambda a, b: lax.select(is_lower, lax.select(is_reversed, b, a), lax.select(is_reversed, a, b))
        return list(map(pick, lower, upper)), None

    # Each merge compares mirror images first, and then neighbours at half the distance each time.
    stages = [
        2 * 2**merge - 1 if level == merge else 2**level
        for merge in range((length - 1).bit_length())
        for level in range(merge, -1, -1)
    ]
    first = [*operands[:num_keys], position, *operands[num_keys:]]
    columns = lax.scan(exchange, first, jnp.array(stages, INDEX))[0]
    return [*columns[:num_keys], *columns[num_keys + 1 :]]


def top_k(a: Array, *, k: int, axis: int, is_stable: bool = True) -> tuple[Array, Int[Array, "..."]]:
    """Unlike `sort`, this orders floats by their bits: −0 is below +0, and a NaN is at the end of its sign."""
    rank = a
    if a.dtype.kind == "f":
        bits = lax.bitcast_convert_type(a, f"i{a.dtype.itemsize}")
        rank = lax.select(bits < 0, bits ^ np.iinfo(bits.dtype).max, bits)
    position = lax.broadcasted_iota(INDEX, a.shape, axis)
    _, values, positions = sort(~rank, a, position, dimension=axis, is_stable=True, num_keys=1)
    return lax.slice_in_dim(values, 0, k, axis=axis), lax.slice_in_dim(positions, 0, k, axis=axis)
