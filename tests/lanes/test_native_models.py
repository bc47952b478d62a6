"""Valid models that an entry-wise compiler is tempted to get wrong. The answers are closed forms."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jrobust
from jrobust._lanes import layout

close = np.testing.assert_allclose


def observe(t, x, u, p):
    return x


def after_a_second(f, x0, u=(), **options):
    """The estimate after predicting without a measurement."""
    plant = jrobust.Plant(f, observe, len(x0), n_inputs=len(u))
    record = jrobust.Samples([0, 1], np.full((2, len(x0)), np.nan), jnp.tile(jnp.array(u), (2, 1)))
    return jrobust.estimate(jrobust.ExtendedKalmanFilter(plant, 1, 1), record, x0=x0, P0=1, **options).x[-1]


def test_scatter_keeps_its_function():
    close(after_a_second(lambda t, x, u, p: u.at[0].apply(jnp.tanh), [0], [1.0]), [np.tanh(1)])


def test_a_quotient_reads_the_row_that_jax_reads():
    table, ts = jnp.arange(8.0) ** 2, 49.0 * np.arange(8)
    h = lambda t, x, u, p: x + table[(t / p["dt"]).astype(int)]
    plant = jrobust.Plant(lambda t, x, u, p: 0 * x, h, 1, params={"dt": 49.0})
    found = jrobust.estimate(
        jrobust.ExtendedKalmanFilter(plant, 0, 1), jrobust.Samples(ts, table), x0=[0], P0=1
    )
    assert not np.any(found.innovations)


def test_zero_minus_zero_is_positive():
    h = lambda t, x, u, p: jnp.arctan2(0.0 - x[1:], -5.0 - x[:1])
    filter = jrobust.ExtendedKalmanFilter(jrobust.Plant(lambda t, x, u, p: 0 * x, h, 2), 1, 0.01)
    found = jrobust.estimate(filter, jrobust.Samples([0], [np.pi - 0.01]), x0=[0, 0], P0=1)
    close(found.x[0], [0, -0.01 * 0.2 / (0.2**2 + 0.01)], atol=1e-12)


def test_a_solve_is_done_as_written():
    f = lambda t, x, u, p: jax.scipy.linalg.solve(jnp.array([[2.0, 1], [0, 2]]), u, assume_a="pos")
    close(after_a_second(f, [0, 0], [1.0, 1.0]), f(0, 0, jnp.ones(2), None))


def test_a_loop_in_the_branch_not_taken_does_not_run():
    doubled = lambda x: jax.lax.while_loop(lambda y: y < 1, lambda y: 2 * y, x)
    f = lambda t, x, u, p: jax.lax.cond(u[0] > 0, doubled, jnp.zeros_like, u[0])[None]
    found = jax.vmap(lambda u: after_a_second(f, [0], u[None]))(jnp.array([-0.5, 0.3, 0.0]))
    close(found[:, 0], [0, 1.2, 0])


def test_thousands_of_basis_functions():
    centres = np.linspace(-3, 3, 4096)
    f = lambda t, x, u, p: jnp.exp(-((u - centres) ** 2)).mean(keepdims=True) - x
    close(after_a_second(f, [0], [0.4]), np.exp(-((0.4 - centres) ** 2)).mean() * (1 - np.exp(-1)), rtol=1e-6)


def test_a_product_with_a_constant_zero_is_dropped():
    f = lambda t, x, u, p: jnp.array([[-1.0, 0], [0, 0]]) @ jnp.sqrt(x)
    close(after_a_second(f, [1, 0]), [0.25, 0], atol=1e-6)


@pytest.mark.parametrize("derivative", [jax.jacfwd, jax.grad])
def test_derivatives_in_a_number_that_the_model_closes_over(derivative):
    last = lambda k: after_a_second(lambda t, x, u, p: -k * x, [1.0], throw=False, rtol=1e-9)[0]
    close(derivative(last)(0.5), -np.exp(-0.5), rtol=1e-6)


@pytest.mark.slow
@pytest.mark.usefixtures("quick_compilation")
def test_a_callback_falls_back_with_one_warning_and_can_be_differentiated(monkeypatch):
    monkeypatch.setattr(layout, "_reported", set())
    seen = []

    def f(t, x, u, p):
        jax.debug.callback(seen.append, t)
        return -x

    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        slope = jax.jacfwd(lambda x0: after_a_second(f, x0, throw=False))(jnp.ones(1))
    close(slope, [[np.exp(-1)]], rtol=1e-6)
    assert seen and ["`debug_callback`" in str(warning.message) for warning in caught] == [True]
