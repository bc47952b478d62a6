"""LAPACK's factorizations and solves, with its choices of pivots and signs.

Each is a loop whose body masks what it must not touch. A short loop is unrolled, and then the masks are constants
and only the arithmetic is left. A model's own `solve` or `cholesky` must give JAX's answer, so our other eliminations
cannot serve here.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from .node import INDEX, Unsuitable

Matrix = Float[Array, "rows columns"]


def _stacked(rank: int) -> Callable[[Callable[..., Any]], Callable[..., Any]]:
    """Map a function over the axes that its first operand has in front of `rank` others."""

    def decorate(function: Callable[..., Any]) -> Callable[..., Any]:
        @functools.wraps(function)
        def mapped(*operands: Array, **params: Any) -> Any:
            if operands[0].ndim == rank:
                return function(*operands, **params)
            return lax.map(lambda members: mapped(*members, **params), operands)

        return mapped

    return decorate


def _loop(length: int, step: Callable[[Array, Any], Any], first: Any, *, reverse: bool = False) -> Any:
    if not length:
        return first
    return lax.scan(lambda values, k: (step(k, values), None), first, _range(length), reverse=reverse)[0]


def _range(length: int) -> Array:
    return lax.iota(INDEX, length)


def _grid(a: Array) -> tuple[Array, Array]:
    """The row and the column of every entry."""
    return lax.broadcasted_iota(INDEX, a.shape, 0), lax.broadcasted_iota(INDEX, a.shape, 1)


def _at(a: Array, k: Array, axis: int = 0) -> Array:
    """`a` at `k` along `axis`, which stays, with a length of one."""
    return lax.dynamic_slice_in_dim(a, k, 1, axis, allow_negative_indices=False)


def _where(mask: Array, chosen: Any, otherwise: Array) -> Array:
    """`jnp.where` at a fraction of the time to trace."""
    shape = otherwise.shape
    return lax.select(jnp.broadcast_to(mask, shape), jnp.broadcast_to(chosen, shape), otherwise)


def _swapped(a: Array, k: Array, pivot: Array) -> Array:
    """Exchange row `k` and the row `pivot`, which is not above it."""
    i = lax.broadcasted_iota(INDEX, a.shape, 0)
    return _where(lax.eq(i, k), _at(a, pivot), _where(lax.gt(i, k) & lax.eq(i, pivot), _at(a, k), a))


@_stacked(2)
def lu(a: Matrix) -> tuple[Matrix, Int[Array, " steps"], Int[Array, " rows"]]:
    """The first of the largest entries is the pivot, and a column of zeros is left as it is."""
    rows, steps = len(a), min(a.shape)

    def eliminate(k: Array, values: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        a, pivots, permutation = values
        sizes = lax.abs(_at(a, k, 1))

        def compare(i: Array, best: tuple[Array, Array]) -> tuple[Array, Array]:
            size = _at(sizes, i).reshape(())
            wins = lax.gt(i, k) & lax.gt(size, best[0])
            return lax.select(wins, size, best[0]), lax.select(wins, i, best[1])

        pivot = _loop(rows, compare, (_at(sizes, k).reshape(()), k))[1]
        a, (i, j) = _swapped(a, k, pivot), _grid(a)
        column = _at(a, k, 1)
        diagonal = _at(column, k)
        factors = column * _where(diagonal == 0, a.dtype.type(1), 1 / diagonal)
        below = _where(lax.eq(j, k), factors, a - factors * _at(a, k))
        a = _where(lax.gt(i, k) & lax.ge(j, k), below, a)
        return a, _where(lax.eq(_range(steps), k), pivot, pivots), _swapped(permutation, k, pivot)

    return _loop(steps, eliminate, (a, _range(steps), _range(rows)))


@_stacked(1)
def lu_pivots_to_permutation(pivots: Int[Array, " steps"], *, permutation_size: int) -> Int[Array, " rows"]:
    def swap(k: Array, order: Array) -> Array:
        return order.at[k].set(order[pivots[k]]).at[pivots[k]].set(order[k])

    return _loop(len(pivots), swap, _range(permutation_size))


@_stacked(2)
def triangular_solve(
    a: Matrix,
    b: Matrix,
    *,
    left_side: bool,
    lower: bool,
    transpose_a: bool,
    conjugate_a: bool,
    unit_diagonal: bool,
) -> Matrix:
    # X A = B is Aᵀ Xᵀ = Bᵀ. The numbers are real, so conjugation does nothing.
    if transpose_a == left_side:
        a, lower = a.T, not lower

    def substitute(k: Array, x: Array) -> Array:
        column, solved = _at(a, k, 1), _at(x, k)
        if not unit_diagonal:
            solved = solved * (1 / _at(column, k))
        i = lax.broadcasted_iota(INDEX, x.shape, 0)
        is_pending = lax.gt(i, k) if lower else lax.lt(i, k)
        return _where(lax.eq(i, k), solved, _where(is_pending, x - column * solved, x))

    x = _loop(len(a), substitute, b if left_side else b.T, reverse=not lower)
    return x if left_side else x.T


@_stacked(2)
def cholesky(a: Matrix) -> Matrix:
    """The factor takes the place of the lower triangle. It is all NaN unless every pivot is positive."""

    def eliminate(k: Array, values: tuple[Array, Array]) -> tuple[Array, Array]:
        a, has_failed = values
        column, (i, j) = _at(a, k, 1), _grid(a)
        pivot = _at(column, k)
        root = lax.sqrt(pivot)
        column = _where(lax.eq(_at(i, k, 1), k), root, column * (1 / root))
        below = _where(lax.eq(j, k), column, a - column * column.T)
        return _where(lax.ge(i, j) & lax.ge(j, k), below, a), has_failed | (pivot <= 0)

    factor, has_failed = _loop(len(a), eliminate, (a, np.zeros((1, 1), bool)))
    return _where(has_failed, a.dtype.type(np.nan), factor)


def _reflected(a: Matrix, k: Array, column: Array, tau: Array, columns: Array) -> Matrix:
    """(I − τ v vᵀ) `a` in the `columns`, where v is 0 above row `k`, 1 in it, and `column` below."""
    i = lax.broadcasted_iota(INDEX, a.shape, 0)
    is_below = lax.gt(i, k)
    weights = tau * (_at(a, k) + _where(is_below, column * a, jnp.zeros_like(a)).sum(0, keepdims=True))
    return _where(lax.ge(i, k) & columns, a - _where(~is_below, weights, column * weights), a)


@_stacked(2)
def geqrf(a: Matrix) -> tuple[Matrix, Float[Array, " steps"]]:
    """R on and above the diagonal and Householder's vectors below it, and their factors τ."""
    steps, one = min(a.shape), a.dtype.type(1)

    def reflect(k: Array, values: tuple[Array, Array]) -> tuple[Array, Array]:
        a, taus = values
        column, (i, j) = _at(a, k, 1), _grid(a)
        row = _at(i, k, 1)
        alpha, tail = _at(column, k), _where(lax.gt(row, k), column, jnp.zeros_like(column))
        largest = lax.abs(tail).max(keepdims=True)
        # Scaled, so that no square overflows or vanishes.
        scale = lax.max(largest, lax.abs(alpha))
        shrunk = _where(lax.eq(row, k), alpha, tail) * (1 / scale)
        length = scale * lax.sqrt((shrunk * shrunk).sum(keepdims=True))
        is_done = (largest == 0) | (k == len(a) - 1)
        beta = _where(is_done, alpha, _where(jnp.signbit(alpha), length, -length))
        tau = _where(is_done, 0 * one, (beta - alpha) / beta)
        column = column * _where(is_done, one, 1 / (alpha - beta))
        a = _reflected(a, k, column, tau, lax.gt(j, k))
        a = _where(lax.eq(j, k) & lax.ge(i, k), _where(lax.eq(row, k), beta, column), a)
        return a, _where(lax.eq(_range(steps), k), tau[0], taus)

    return _loop(steps, reflect, (a, jnp.zeros(steps, a.dtype)))


def _orthogonal(vectors: Matrix, taus: Float[Array, " steps"], columns: int) -> Matrix:
    """The first columns of the product of the reflections."""

    def reflect(k: Array, q: Array) -> Array:
        return _reflected(q, k, _at(vectors, k, 1), _at(taus, k)[None], lax.ge(_grid(q)[1], k))

    return _loop(len(taus), reflect, jnp.eye(len(vectors), columns, dtype=vectors.dtype), reverse=True)


@_stacked(2)
def householder_product(a: Matrix, taus: Float[Array, " steps"]) -> Matrix:
    return _orthogonal(a, taus, a.shape[1])


@_stacked(2)
def qr(a: Matrix, *, pivoting: bool, full_matrices: bool, use_magma: Any) -> tuple[Matrix, Matrix]:
    if pivoting:
        raise Unsuitable("it uses `qr` with `pivoting=True`")
    size = len(a) if full_matrices else min(a.shape)
    packed, taus = geqrf(a)
    return _orthogonal(packed, taus, size), jnp.triu(packed[:size])
