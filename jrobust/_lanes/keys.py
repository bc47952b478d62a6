"""JAX's random keys. The graph holds a Threefry key as one number of 64 bits, so that it moves like any other."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.random import threefry_prng_impl
from jaxtyping import Array, UInt32

from .node import INDEX, Node, Unsuitable
from .tensor import Index, Tensor, derived

KEY, WORD = np.dtype(np.uint64), np.dtype(np.uint32)


def is_key(dtype: Any) -> bool:
    return not isinstance(dtype, np.dtype) and str(dtype) == "key<fry>"


def packed(words: Tensor) -> Tensor:
    """Keys, from their two words along the last axis."""
    formula = lambda index: words[(*index, 0)].astype(KEY) | words[(*index, 1)].astype(KEY) << 32
    return derived(words.graph, jax.ShapeDtypeStruct(words.shape[:-1], KEY), formula, [words])


def unpacked(keys: Tensor) -> Tensor:
    def formula(index: Index) -> Node:
        word = keys.graph.constant(0, INDEX).like(index[-1])
        return word.apply("eq", 0).select(keys[index[:-1]], keys[index[:-1]] >> 32).astype(WORD)

    return derived(keys.graph, jax.ShapeDtypeStruct((*keys.shape, 2), WORD), formula, [keys])


def threefry(
    key0: Array, key1: Array, x0: Array, x1: Array
) -> tuple[UInt32[Array, "..."], UInt32[Array, "..."]]:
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


def _counts(*, shape: tuple[int, ...]) -> tuple[UInt32[Array, "..."], UInt32[Array, "..."]]:
    """The high and the low word of each entry's position. No array here is so long as to need the first."""
    return jnp.zeros(shape, WORD), lax.iota(WORD, int(np.prod(shape))).reshape(shape)


def _for_each_key(function: Callable[[Array], Array], words: Array) -> Array:
    return functools.reduce(lambda f, _: jax.vmap(f), words.shape[:-1], function)(words)


def _seed(seeds: Array, *, impl: Any) -> UInt32[Array, "... 2"]:
    return jnp.vectorize(threefry_prng_impl.seed, signature="()->(2)")(seeds)


def _fold_in(words: Array, data: Array) -> UInt32[Array, "... 2"]:
    return jnp.vectorize(threefry_prng_impl.fold_in, signature="(2),()->(2)")(words, data)


def _split(words: Array, *, shape: tuple[int, ...]) -> UInt32[Array, "... 2"]:
    return _for_each_key(lambda key: threefry_prng_impl.split(key, shape), words)


def _bits(words: Array, *, bit_width: int, shape: tuple[int, ...], num_streams: int = 1) -> Array:
    if num_streams != 1:
        raise Unsuitable("it draws several streams of random bits at once")
    return _for_each_key(lambda key: threefry_prng_impl.random_bits(key, bit_width, shape), words)


# These take and return the words of keys, in place of keys.
KEY_EXPANSIONS: dict[str, Callable[..., Any]] = {
    "random_wrap": lambda words, *, impl: words, "random_unwrap": lambda words: words,
    "random_seed": _seed, "random_fold_in": _fold_in, "random_split": _split, "random_bits": _bits,
    "threefry2x32": threefry, "iota_2x32_shape": _counts,
}  # fmt: skip
