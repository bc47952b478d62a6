"""Random numbers addressed by a counter, so that noise needs no storage and can be made again anywhere."""

import math
import zlib
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.random import threefry2x32_p
from jaxtyping import Array, Float, PRNGKeyArray, UInt32

from .._model.arguments import float_type

Shape = tuple[int, ...]


class Randomness(NamedTuple):
    """JAX's Threefry generator without its key type, which keeps a draw on the entry-wise path."""

    seed: UInt32[Array, " 2"]
    index: UInt32[Array, ""]  # pyright: ignore[reportIncompatibleMethodOverride]

    def _bits(self, counters: np.ndarray) -> tuple[Array, Array]:
        # Under nested vmaps the primitive needs its operands batched alike, which adding this zero ensures.
        zero = (self.seed[0] ^ self.index) & np.uint32(0)
        parts = self.seed[0], self.seed[1], self.index, counters.astype(np.uint32)
        return threefry2x32_p.bind(*jnp.broadcast_arrays(*(part + zero for part in parts)))

    def stream(self, name: str) -> "Randomness":
        """An independent source. Naming it means that a change to one field leaves the others' draws alone."""
        return Randomness(jnp.stack(self._bits(np.array(zlib.crc32(name.encode()) | 2**31))), jnp.uint32(0))

    def at(self, index: Array) -> "Randomness":
        return Randomness(self.seed, index.astype(jnp.uint32))

    def key(self) -> PRNGKeyArray:
        return jax.random.wrap_key_data(self.stream("key").seed, impl="threefry2x32")

    def _pairs(self, shape: Shape) -> list[Float[Array, " half"]]:
        words = self._bits(np.arange((math.prod(shape) + 1) // 2))
        return [(word.astype(float_type()) + 0.5) * 2.0**-32 for word in words]

    def uniform(self, shape: Shape) -> Float[Array, "..."]:
        return jnp.concatenate(self._pairs(shape))[: math.prod(shape)].reshape(shape)

    def normal(self, shape: Shape) -> Float[Array, "..."]:
        first, second = self._pairs(shape)
        radius, angle = jnp.sqrt(-2 * jnp.log(first)), 2 * np.pi * second
        both = jnp.concatenate([radius * jnp.cos(angle), radius * jnp.sin(angle)])
        return both[: math.prod(shape)].reshape(shape)


def randomness_from(key: PRNGKeyArray) -> Randomness:
    return Randomness(jax.random.bits(key, (2,), jnp.uint32), jnp.uint32(0))


def as_key(key: Any) -> PRNGKeyArray:
    if isinstance(key, jax.Array | np.ndarray):
        if key.dtype == np.uint32 and key.shape == (2,):
            return jax.random.wrap_key_data(jnp.asarray(key))
        if jnp.issubdtype(key.dtype, jax.dtypes.prng_key) and key.shape == ():
            return key  # pyright: ignore[reportReturnType]
    raise TypeError(f"`key` must be one JAX random key, such as jax.random.key(0), but it is {key!r:.60}.")
