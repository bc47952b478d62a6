"""The entry-wise layout must compute what plain `jax.vmap` does, whatever a model is written with."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jrobust._lanes.primitive import call
from jrobust._lanes.standalone import Standalone

TABLE = np.linspace(-3, 3, 500)
NETWORK = eqx.nn.MLP(3, 3, 8, 1, jax.nn.softplus, key=jax.random.key(0))
BODIES = {
    "algebra": lambda x, M: (
        jnp.einsum("ij,kj,k->i", M, M, x) / (1 + x @ x) + jnp.cross(x, M[0]) + jnp.trace(M) ** -2
    ),
    "functions": lambda x, M: (
        jnp.tanh(x) * jnp.arctan2(x[0], x[1]) + jnp.abs(x) ** 1.5 + jnp.hypot(x, 1) + x % 0.7
    ),
    "indexing": lambda x, M: (
        jnp.roll(x, 1).at[0].set(M[1, 2]).at[np.array([1, 1])].add(x[:2])
        + jnp.pad(x[::-2], (1, 0))
        + M[np.arange(3), 0]
    ),
    "solves": lambda x, M: jnp.linalg.solve(M.at[0, 0].set(0), x) + jnp.linalg.inv(M)[0] + jnp.linalg.det(M),
    "branches": lambda x, M: (
        jax.lax.switch(jnp.argmax(x), [jnp.sin, jnp.cos, jnp.negative], x)
        + jnp.clip(x, -0.5, 0.2)
        + jnp.sort(x)
    ),
    "tables": lambda x, M: jnp.interp(x, TABLE, np.sin(TABLE)) + jnp.cumsum(x),
    "loops": lambda x, M: (
        jax.lax.while_loop(lambda y: y @ y > 0.1, lambda y: y / 2, x)
        + jax.lax.fori_loop(0, 20, lambda i, y: jnp.cos(y) + i / 50, x)
    ),
    "network": lambda x, M: NETWORK(x),
}


def iterate(body):
    return lambda x, M: jax.lax.scan(lambda x, _: (jnp.sin(body(x, M)), x.sum()), x, None, 3)


@pytest.mark.parametrize("name", BODIES)
def test_lanes_match_vmap(name):
    random, plain = np.random.default_rng(0), iterate(BODIES[name])
    xs, Ms = random.normal(size=(9, 3)), random.normal(size=(9, 3, 3))
    laid_out = lambda x, M: call(lambda _, *args: plain(*args), x, M)
    expected = jax.jit(jax.vmap(plain))(xs, Ms)
    batch, single = jax.jit(jax.vmap(laid_out))(xs, Ms), jax.jit(laid_out)(xs[0], Ms[0])
    for found, alone, wanted in zip(batch, single, expected):
        np.testing.assert_allclose(found, wanted, atol=1e-8)
        np.testing.assert_allclose(alone, wanted[0], atol=1e-8)


@pytest.mark.parametrize("name", BODIES)
def test_a_standalone_function_matches_jit(name):
    random, plain = np.random.default_rng(0), iterate(BODIES[name])
    arguments = random.normal(size=3), random.normal(size=(3, 3))
    found, _ = Standalone(plain, arguments)(arguments)
    np.testing.assert_allclose(found, jax.jit(plain)(*arguments), atol=1e-12)


def test_nested_batches_and_second_derivatives():
    random, plain = np.random.default_rng(1), iterate(lambda x, M: M @ x)
    xs, Ms = random.normal(size=(4, 3)), random.normal(size=(2, 3, 3))

    def transformed(function):
        total = lambda M: jax.vmap(lambda x: function(x, M)[0].sum())(xs).sum()
        return jax.jit(jax.vmap(jax.hessian(total)))(Ms)

    laid_out = lambda x, M: call(lambda _, *args: plain(*args), x, M)
    np.testing.assert_allclose(transformed(laid_out), transformed(plain), atol=1e-10)


@pytest.mark.parametrize("side", ["left", "right"])
def test_a_search_in_a_table_orders_zeros_and_nan_as_jax_does(side):
    table = np.array([-np.inf, -1, -0.0, 0.0, 0.0, 2, np.inf, np.nan, -np.nan])
    found = jax.vmap(lambda x: call(lambda _, *args: jnp.searchsorted(*args, side), table, x))(table[::-1])
    np.testing.assert_array_equal(found, np.searchsorted(table, table[::-1], side))
