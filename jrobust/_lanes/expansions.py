"""Primitives that XLA would hand to a library, written with simpler ones.

Each is a JAX function of the primitive's operands, and takes the parameters that it understands by keyword.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
import scipy.special
from jax import lax
from jaxtyping import Array, Float

from . import factorizations, sorting
from .keys import KEY_EXPANSIONS
from .node import INDEX, Unsuitable

# By the size of the type: the ends of the pieces in √w, and the degree that reaches its precision in each.
_ERF_INV_PIECES = {4: ((0, 2.25, 4), 10), 8: ((0, 2.5, 4, 6.01), 24)}


@functools.cache
def _erf_inv_piece(low: float, high: float, degree: int) -> np.polynomial.Polynomial:
    """erfinv(x) / x as a function of w = −log(1 − x²) in the first piece, and of √w in the others."""

    def ratio(variable: np.ndarray) -> np.ndarray:
        w = variable**2 if low else variable
        x = np.sqrt(-np.expm1(-w))
        return np.where(x < 0.5, scipy.special.erfinv(x), scipy.special.erfcinv(np.exp(-w) / (1 + x))) / x

    ends = [low, high] if low else [0, high**2]
    nodes = np.interp(np.polynomial.chebyshev.chebpts1(8 * degree), [-1, 1], ends)
    fit = np.polynomial.Chebyshev.fit(nodes, ratio(nodes), degree, ends)
    fit += np.polynomial.Chebyshev.fit(nodes, ratio(nodes) - fit(nodes), degree, ends)  # Its own rounding.
    return np.polynomial.Polynomial(np.polynomial.chebyshev.cheb2poly(fit.coef), ends)


def erf_inv(x: Float[Array, "..."]) -> Float[Array, "..."]:
    """In the variables of Giles, "Approximating the erfinv function", which XLA uses too."""
    (ends, degree), w = _ERF_INV_PIECES[x.dtype.itemsize], -lax.log((1 - x) * (1 + x))
    ratio, root = jnp.zeros_like(x), lax.sqrt(w)
    for low, high in zip(ends, ends[1:]):
        piece = _erf_inv_piece(low, high, degree)
        offset, scale = map(float, piece.mapparms())
        variable = offset + scale * (root if low else w)
        value = functools.reduce(lambda total, c, z=variable: total * z + c, piece.coef[::-1].tolist())
        ratio = lax.select(w < low**2, ratio, value) if low else value
    return x * jnp.where(abs(x) == 1, np.inf, ratio)


def convolution(
    signal: Array,
    kernel: Array,
    *,
    window_strides: tuple[int, ...],
    padding: tuple[tuple[int, int], ...],
    lhs_dilation: tuple[int, ...],
    rhs_dilation: tuple[int, ...],
    dimension_numbers: Any,
    feature_group_count: int,
    batch_group_count: int,
    preferred_element_type: Any,
) -> Array:
    """The product of the kernel with every window of the signal."""
    if signal.ndim != 3:
        raise Unsuitable(f"it uses `conv_general_dilated` in {signal.ndim - 2} dimensions")
    signal = signal.transpose(dimension_numbers.lhs_spec)
    kernel = kernel.transpose(dimension_numbers.rhs_spec)
    signal = lax.pad(signal, signal.dtype.type(0), [(0, 0, 0), (0, 0, 0), (*padding[0], lhs_dilation[0] - 1)])
    outputs, inputs, taps = kernel.shape
    starts = range(0, signal.shape[2] - (taps - 1) * rhs_dilation[0], window_strides[0])
    start, tap = (lax.broadcasted_iota(INDEX, (len(starts), taps), axis) for axis in (0, 1))
    windows = jnp.take(signal, start * window_strides[0] + tap * rhs_dilation[0], axis=2, mode="clip")

    # At most one of the two counts of groups is above 1.
    batch, groups = len(signal) // batch_group_count, batch_group_count * feature_group_count
    windows = windows.reshape(batch_group_count, batch, feature_group_count, inputs, len(starts), taps)
    windows = windows.swapaxes(0, 1).reshape(batch, groups, inputs, len(starts), taps)
    kernel = kernel.reshape(groups, outputs // groups, inputs, taps)
    sums = jnp.einsum("ngiwt,goit->ngow", windows, kernel, preferred_element_type=preferred_element_type)
    return sums.reshape(batch, outputs, len(starts)).transpose(np.argsort(dimension_numbers.out_spec))


def _reduce_precision(x: Array, *, exponent_bits: int, mantissa_bits: int) -> Array:
    """`jax.checkpoint` uses it, with all the bits, to keep XLA from fusing."""
    if exponent_bits < np.finfo(x.dtype).nexp or mantissa_bits < np.finfo(x.dtype).nmant:
        raise Unsuitable("it uses `reduce_precision`")
    return x


EXPANSIONS: dict[str, Callable[..., Any]] = {
    **KEY_EXPANSIONS,
    "lu": factorizations.lu,
    "lu_pivots_to_permutation": factorizations.lu_pivots_to_permutation,
    "triangular_solve": factorizations.triangular_solve,
    "cholesky": factorizations.cholesky,
    "geqrf": factorizations.geqrf,
    "householder_product": factorizations.householder_product,
    "qr": factorizations.qr,
    "sort": sorting.sort,
    "top_k": sorting.top_k,
    "erf_inv": erf_inv,
    "conv_general_dilated": convolution,
    "reduce_precision": _reduce_precision,
    "empty": lambda *, shape, dtype: jnp.zeros(shape, dtype),
    "empty2": lambda *, dtype, memory_space: jnp.zeros((), dtype),
}
