"""The vector forms of the elementary functions, against NumPy's long double and against JAX."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

from jrobust._lanes.functions import FUNCTIONS
from jrobust._lanes.graph import Graph
from jrobust._lanes.primitive import call
from jrobust._lanes.standalone import Standalone

UNARY = {
    "sin": np.sin, "cos": np.cos, "tan": np.tan, "asin": np.arcsin, "acos": np.arccos, "atan": np.arctan,
    "sinh": np.sinh, "cosh": np.cosh, "tanh": np.tanh, "asinh": np.arcsinh, "acosh": np.arccosh,
    "atanh": np.arctanh, "exp": np.exp, "exp2": np.exp2, "expm1": np.expm1, "log": np.log, "log1p": np.log1p,
    "logistic": lambda x: 1 / (1 + np.exp(-x)),
}  # fmt: skip
BINARY = {"pow": np.power, "atan2": np.arctan2, "rem": np.fmod}
EXPONENTS = -1.0, 0.0, 0.5, 1.0, 1.5, 2.0, 3.0, 4.0, 5.0
COUNT = 20_000

pytestmark = [
    pytest.mark.parametrize("dtype", [np.float64, np.float32]),
    pytest.mark.filterwarnings("ignore::RuntimeWarning", "error::UserWarning"),
]


def everything(x, y):
    return {
        **{name: getattr(lax, name)(x) for name in UNARY},
        **{name: getattr(lax, name)(x, y) for name in BINARY},
        **{f"x ** {exponent}": x**exponent for exponent in EXPONENTS},
        "2 ** x": 2.0**x,
        "atan2(0, x)": jnp.arctan2(0.0, x),
        "log2": jnp.log2(x),
        "log10": jnp.log10(x),
    }


IN_LANES = jax.jit(jax.vmap(functools.partial(call, lambda _, x, y: everything(x, y))))
IN_JAX = jax.jit(everything)


def run(program, x, y):
    """All batches have one size, so that each program compiles once."""
    results = program(np.resize(x, COUNT), np.resize(y, COUNT))
    return {name: np.asarray(result)[: len(x)] for name, result in results.items()}


def draw(random, dtype):
    uniform = functools.partial(random.uniform, size=COUNT // 8)
    widest = np.log(np.finfo(dtype).max)
    sizes = [
        uniform(0, 1),
        uniform(0, 4),
        uniform(0, 40),
        uniform(0, 1.1 * widest),
        np.exp(uniform(2 - widest, widest)),
        np.exp(uniform(-30, 30)),
        1 + np.exp(uniform(-37, 0)) * np.sign(uniform(-1, 1)),
        np.rint(np.exp(uniform(0, 28))) * np.arccos(np.longdouble(0)),
    ]
    return (np.concatenate(sizes) * random.choice([-1, 1], COUNT)).astype(dtype)


def all_pairs(sizes, dtype):
    numbers = np.array([*sizes, *np.negative(sizes)], dtype)
    return [grid.ravel() for grid in np.meshgrid(numbers, numbers)]


def assert_close(name, found, wanted, *, ulps=4, floor=0):
    """Infinities, NaN and the signs of zeros must match. Results below `floor` may be flushed to zero."""
    rounded = wanted.astype(found.dtype)
    is_near = (found == rounded) | (abs(found - wanted) <= ulps * np.spacing(abs(rounded)))
    is_near |= (found == 0) & (abs(wanted) < floor)
    is_right = np.where(
        np.isnan(wanted), np.isnan(found), is_near & (np.signbit(found) == np.signbit(wanted))
    )
    assert is_right.all(), (name, np.flatnonzero(~is_right), found[~is_right], wanted[~is_right])


def assert_accurate(found, x, y, floor):
    x, y = x.astype(np.longdouble), y.astype(np.longdouble)
    wanted = {name: twin(x) for name, twin in UNARY.items()}
    wanted |= {name: twin(x, y) for name, twin in BINARY.items()}
    for name in wanted:
        # As in JAX, the logistic function is zero once exp(−x) overflows.
        smallest = np.finfo(found[name].dtype).tiny if name == "logistic" else floor
        assert_close(name, found[name], wanted[name], ulps=0 if name == "rem" else 4, floor=smallest)


def test_within_four_ulps(dtype):
    random = np.random.default_rng(0)
    x, y = draw(random, dtype), random.permutation(draw(random, dtype))
    found = run(IN_LANES, x, y)
    assert_accurate(found, x, y, np.finfo(dtype).tiny)
    assert all(abs(found[name]).max() == 1 for name in ("sin", "cos", "tanh"))


def test_powers_with_large_exponents(dtype):
    random, limits = np.random.default_rng(1), np.finfo(dtype)
    x = abs(draw(random, dtype))
    y = (random.uniform(-1, 1, COUNT) * np.log(limits.max) / np.log(x)).astype(dtype)
    assert_close("pow", run(IN_LANES, x, y)["pow"], x.astype(np.longdouble) ** y, ulps=1, floor=limits.tiny)


def test_special_values_are_those_of_jax(dtype):
    limits = np.finfo(dtype)
    x, y = all_pairs([0, 4 * limits.tiny, 0.5, 1, 2, 2.5, 3, 1e18, limits.max, np.inf, np.nan], dtype)
    found, wanted = run(IN_LANES, x, y), run(IN_JAX, x, y)
    for name in wanted:
        assert_close(name, found[name], wanted[name], ulps=8)
    on_axis = (x == 0) | (y == 0)
    np.testing.assert_array_equal(found["atan2"][on_axis], wanted["atan2"][on_axis])
    for name in UNARY:
        at_end = (x == 0) | np.isinf(x)
        np.testing.assert_array_equal(found[name][at_end], wanted[name][at_end], name)


def test_whole_powers_are_exact(dtype):
    cases = [
        (base, n) for base in range(-200, 200) for n in range(54) if abs(base**n) < 1 / np.finfo(dtype).eps
    ]
    x, y = np.array(cases, dtype).T
    np.testing.assert_array_equal(run(IN_LANES, x, y)["pow"], [base**n for base, n in cases])
    x = abs(draw(np.random.default_rng(2), dtype))
    x = x[x > 1e-20]
    np.testing.assert_array_equal(run(IN_LANES, x, np.ones_like(x))["pow"], x)


@pytest.mark.parametrize("base", [2, 10])
def test_logarithms_of_whole_powers_are_exact_or_round_as_in_c(dtype, base):
    """JAX multiplies the natural logarithm by a constant, and in 0.12 its own can be an ulp off."""
    most = int(np.log(np.finfo(dtype).max) / np.log(base)) - 2
    exponents = np.arange(-most, most)
    x = (np.longdouble(base) ** exponents).astype(dtype)
    in_c = np.log(x.astype(np.longdouble)).astype(dtype) * dtype(1 / np.log(np.longdouble(base)))
    found = run(IN_LANES, x, x)[f"log{base}"]
    np.testing.assert_array_equal(found, np.where(found == exponents, exponents, in_c))


def test_a_lane_ignores_its_neighbours(dtype):
    random = np.random.default_rng(3)
    x, y, order = draw(random, dtype), draw(random, dtype), random.permutation(COUNT)
    found, shuffled = run(IN_LANES, x, y), run(IN_LANES, x[order], y[order])
    for name in found:
        np.testing.assert_array_equal(found[name][order], shuffled[name], name)


def test_subnormal_numbers_outside_xla(dtype):
    limits = np.finfo(dtype)
    underflows = -np.log(limits.tiny) + 5
    x, y = all_pairs(
        [0, limits.smallest_subnormal, limits.tiny / 3, limits.tiny, 0.5, 1.03, underflows], dtype
    )
    program = Standalone(everything, [x[0], y[0]])
    rows = [program(pair)[0] for pair in zip(x, y)]
    assert_accurate({name: np.array([row[name] for row in rows]) for name in rows[0]}, x, y, floor=0)


def test_constants_fold(dtype):
    graph = Graph()
    for name, twin in (UNARY | BINARY).items():
        args = [1.25 if name == "acosh" else 0.75, 0.625][: 1 + (name in BINARY)]
        result = FUNCTIONS[name](*(graph.constant(arg, dtype) for arg in args))
        assert result.is_constant
        assert_close(name, np.array([result.detail]), np.array([twin(*np.longdouble(args))]))


def test_equal_work_is_shared(dtype):
    graph = Graph()
    x = graph.load(graph.input(0, np.dtype(dtype), 1), 0)
    assert all(FUNCTIONS[name](x) is FUNCTIONS[name](x) for name in UNARY)
