"""Native code against plain JAX, on the inputs that random programs do not reach."""

import faulthandler
import functools
import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.special
from jax import lax

from jrobust._lanes import primitive
from jrobust._lanes.interpreter import read_program
from jrobust._lanes.node import Unsuitable
from jrobust._lanes.schedule import make_schedule


@pytest.fixture(autouse=True)
def no_fallback(monkeypatch):
    monkeypatch.setattr(primitive, "report_fallback", lambda reason: pytest.fail(f"It fell back: {reason}"))


def native(function):
    return functools.partial(primitive.call, lambda _, *args: function(*args))


def check(function, *batches, atol=1e-12):
    found, expected = (jax.jit(jax.vmap(f))(*batches) for f in (native(function), function))
    for a, b in zip(jax.tree.leaves(found), jax.tree.leaves(expected), strict=True):
        np.testing.assert_allclose(a, b, rtol=1e-10, atol=atol, strict=True)


def normal(*shape):
    return np.random.default_rng(shape).normal(size=shape)


def nodes(function, *args):
    results = read_program(jax.make_jaxpr(function)(*args), single_lane=False)
    return make_schedule(results, [True] * len(args)).nodes


@pytest.mark.parametrize("shape", [(3, 3), (2, 4, 3), (2, 4), (17, 16), (0, 2)])
def test_lu_and_qr_of_singular_and_rectangular_matrices(shape):
    a = normal(5, *shape)
    a[0], a[1, ..., 0], a[2] = 0, 0, np.triu(a[2])

    def factors(a):
        packed, taus = jnp.linalg.qr(a, "raw") if a.size else (a, a)
        pivots = lax.linalg.lu(a)[1]
        order = lax.linalg.lu_pivots_to_permutation(pivots, shape[-2])
        return lax.linalg.lu(a), order, jnp.linalg.qr(a, "complete"), packed, taus

    check(factors, a)


def test_lu_takes_the_first_of_equal_pivots():
    check(
        lax.linalg.lu,
        np.array([[[0, 1, 2], [-2, 4, 1], [2, 0, 4]], [[1, 2, 0], [-1, 2, 1], [1, -2, 4]]], float),
    )


def test_qr_neither_overflows_nor_underflows():
    check(jnp.linalg.qr, normal(2, 3, 2) * np.array([1e200, 1e-200])[:, None, None], atol=0)


def test_a_product_of_reflections():
    check(lax.linalg.householder_product, normal(2, 4, 3), normal(2, 2))


def test_cholesky_is_nan_unless_the_matrix_is_positive_definite():
    a = normal(5, 3, 3) @ normal(5, 3, 3).mT
    a[0], a[1, 1, 1], a[2, 2, 2], a[3] = -a[0], np.nan, 0, 1
    check(jnp.linalg.cholesky, a)


def test_a_triangular_solve_never_reads_the_other_triangle():
    def solves(a, b):
        for left_side, lower, transpose_a, unit_diagonal in itertools.product([False, True], repeat=4):
            is_read = np.tri(3, k=-unit_diagonal, dtype=bool)
            yield lax.linalg.triangular_solve(
                jnp.where(is_read if lower else is_read.T, a, np.nan),
                b if left_side else b.T,
                left_side=left_side,
                lower=lower,
                transpose_a=transpose_a,
                unit_diagonal=unit_diagonal,
            )

    check(lambda a, b: list(solves(a, b)), normal(2, 3, 3), normal(2, 3, 2))


def test_what_jax_builds_on_the_factorizations():
    def functions(a):
        solved = jax.scipy.linalg.cho_solve(jax.scipy.linalg.cho_factor(a @ a.T), a[0])
        return (
            jax.scipy.linalg.expm(3 * a),
            jnp.linalg.inv(a),
            jnp.linalg.det(a),
            jnp.linalg.slogdet(a),
            solved,
        )

    check(functions, normal(3, 4, 4))


def test_the_jacobian_of_a_small_solve_stays_in_registers():
    graph = nodes(jax.jacfwd(jnp.linalg.solve, 1), normal(3, 3), normal(3))
    assert all(node.args[0].op == "input" for node in graph if node.op == "load")
    assert sum(node.op == "div" for node in graph) == 3


def test_sorting_orders_zeros_and_nan_as_jax_does():
    a = np.random.default_rng(0).choice([0.0, -0.0, np.nan, -np.nan, np.inf, -np.inf, 1], (9, 11))
    check(lambda a: (jnp.argsort(a), jnp.argsort(a, descending=True), lax.top_k(a, 11)), a)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_erf_inv_is_accurate(dtype):
    last = 1 - np.finfo(dtype).epsneg * np.arange(1, 4, dtype=dtype) ** 9
    x = np.r_[np.linspace(-1, 1, 2001), 1 - 0.5 ** np.arange(np.finfo(dtype).nmant), last, 1e-30, 2].astype(
        dtype
    )
    found = jax.vmap(native(lax.erf_inv))(x)
    np.testing.assert_allclose(found, scipy.special.erfinv(x.astype(float)), rtol=5 * np.finfo(dtype).eps)


def test_noise_as_a_function_of_time():
    closed_over = jax.random.key(1)

    def noise(key, t):
        keys = jax.random.split(jax.random.fold_in(key, (100 * t).astype(int)))
        raw = jax.random.PRNGKey((9 * t).astype(int))
        return (
            jax.vmap(jax.random.normal)(keys),
            jax.random.uniform(raw),
            jax.random.permutation(closed_over, 5),
        )

    check(noise, jax.random.split(jax.random.key(0), 3), normal(3))


def test_what_reverse_mode_leaves_behind():
    doubled = jax.custom_vjp(jnp.sin)
    doubled.defvjp(lambda x: (jnp.sin(x), x), lambda x, slope: (2 * slope * jnp.cos(x),))
    saving = jax.checkpoint(lambda x: jnp.sin(jnp.exp(x)), policy=jax.checkpoint_policies.everything_saveable)
    slope = jax.grad(lambda x: lax.cond(x > 0, doubled, saving, x))
    check(lambda x: slope(x) + doubled(x) + jax.checkpoint(jnp.cos)(x), normal(6))


def count_down(x):
    """It never ends unless x is positive."""
    return lax.while_loop(lambda y: (y > 1) | (y <= 0), lambda y: y / 2, x)


@pytest.mark.parametrize(
    ("guarded", "at_three"),
    [
        (lambda x: lax.cond(x > 0, count_down, jnp.zeros_like, x), 0.75),
        (lambda x: lax.while_loop(lambda y: y < x, lambda y: y + count_down(x), 0.0), 3),
        (
            lambda x: lax.fori_loop(0, 50, lambda _, y: lax.cond(x > y, count_down, jnp.zeros_like, x), 0.0),
            0.75,
        ),
    ],
)
def test_a_loop_runs_only_where_it_is_reached(guarded, at_three):
    xs = np.array([-0.5, 3.0, 0.0])
    faulthandler.dump_traceback_later(120, exit=True, file=2)
    try:
        np.testing.assert_array_equal(list(map(jax.jit(native(guarded)), xs)), [0, at_three, 0])
        np.testing.assert_array_equal(jax.vmap(native(guarded))(xs), [0, at_three, 0])
    finally:
        faulthandler.cancel_dump_traceback_later()


def test_a_branch_returns_an_array_as_it_was_before_a_later_update():
    def function(x):
        sums, i = jnp.cumsum(x), jnp.argmax(x)
        slow = lambda: lax.fori_loop(0, 50, lambda _, y: y / 2 + 1, x[0])
        chosen, value = lax.cond(x[0] > 0, lambda: (sums, slow()), lambda: (x, x[0]))
        return sums.at[i].set(value)[i - np.arange(2)], chosen[i]

    check(function, normal(6, 300))


def test_a_function_of_many_entries_with_repeats_and_constants():
    check(
        lambda x: jnp.tanh(jnp.r_[x, 0, 1, x[::-1]]) + jnp.r_[x, x, 2, 3] ** 2.0 + 2 ** jnp.r_[x, x, 0, 1],
        normal(3, 40),
    )


def test_a_sum_of_negative_zeros_is_positive():
    check(lambda x: jnp.arctan2(x.sum(), -1), np.full((2, 3), -0.0))


@pytest.mark.parametrize(
    ("function", "shape"),
    [
        (lambda x: functools.reduce(lambda y, _: jax.jit(lambda z: z * z + z)(y), range(30), x), (5000,)),
        (lambda x: jax.random.normal(jax.random.key(x.astype(int)), (300,)), ()),
        (jnp.linalg.inv, (40, 40)),
        (jnp.sort, (1000,)),
        (lambda x: jnp.sin(jnp.exp(x)), (150,)),
        (lambda x: jnp.full((3000, 1), x) @ jnp.full((1, 3000), x), ()),
    ],
)
def test_large_arrays_make_little_code(function, shape):
    assert len(nodes(function, np.ones(shape))) < 2000


@pytest.mark.parametrize(
    ("function", "reason"),
    [
        (lambda a: jax.scipy.linalg.qr(a, pivoting=True), "pivoting"),
        (lambda a: lax.dot(a, a, precision=lax.DotAlgorithmPreset.F32_F32_F32), "precision"),
        (lambda a: lax.reduce_precision(a, 5, 10), "reduce_precision"),
        (lambda a: jax.scipy.signal.convolve2d(a, a), "2 dimensions"),
        (lambda a: jax.random.normal(jax.random.key(0, impl="rbg")) * a, "rbg"),
        (lambda a: (a + 1j).real, "c128|complex"),
    ],
)
def test_what_is_not_understood_is_refused(function, reason):
    with pytest.raises(Unsuitable, match=reason):
        nodes(function, np.eye(2))
