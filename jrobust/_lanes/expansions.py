"""Primitives that XLA would hand to a library, written with simpler ones."""

from collections.abc import Callable
from typing import Any

import numpy as np
from jax import lax
from jaxtyping import Array, UInt32

from . import factorizations, sorting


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


EXPANSIONS: dict[str, Callable[..., Any]] = {
    "threefry2x32": threefry,
    "lu": factorizations.lu,
    "lu_pivots_to_permutation": factorizations.lu_pivots_to_permutation,
    "triangular_solve": factorizations.triangular_solve,
    "cholesky": factorizations.cholesky,
    "geqrf": factorizations.geqrf,
    "householder_product": factorizations.householder_product,
    "qr": factorizations.qr,
    "sort": sorting.sort,
    "top_k": sorting.top_k,
}
