"""Random programs give JAX's answers as native code. `JROBUST_PROGRAMS=1000`, or `=500:1000`, runs more of them."""

import os
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.extend.core import jaxpr_as_fun
from random_programs import PROGRAMS_PER_ROUND, numbers, random_program

from jrobust._lanes import primitive, schedule, tensor

SEEDS = range(*map(int, os.environ.get("JROBUST_PROGRAMS", str(PROGRAMS_PER_ROUND)).split(":")))
# XLA's simplifier is not exact either: it takes x + 0 for x, which is wrong for −0.
AS_WRITTEN = {"xla_disable_hlo_passes": "algsimp", "xla_backend_optimization_level": 0}


def check_storage(plan):
    """No array is read once another has taken its memory, even if their values happen to agree."""
    holders = {}

    def read(nodes):
        assert all(holders[plan.storage[a]] is a for a in nodes if a.size is not None)

    def write(nodes):
        holders.update({plan.storage[a]: a for a in nodes if a.size is not None})

    def run(block):
        for node in plan.blocks[block]:
            read(plan.arguments(node))
            if node.op == "result":
                region = node.args[0].detail
                read([(region.before or region.after)[node.detail]])
            elif node.op == "when":
                run(node.detail)
            elif node.op in schedule.REGIONS:
                carried = [node.detail.before[i] for i in plan.kept[node.detail]]
                for _ in range(2):
                    write(carried)
                    run(node.detail)
                write(carried)
            write([node])
        read(plan.ends(block))

    run(None)


@pytest.fixture
def schedules(monkeypatch):
    """Gains each schedule that is made, once it is verified. A fallback is an error."""
    made = []
    monkeypatch.setattr(schedule, "PASSES", (*schedule.PASSES, schedule.verify, check_storage, made.append))
    monkeypatch.setattr(primitive, "report_fallback", lambda reason: pytest.fail(f"It fell back: {reason}"))
    return made


def shrink_limits(monkeypatch):
    """Arrays of a few entries then take the paths of large ones, at a small part of the cost."""
    for name, module in list(sys.modules.items()):
        if name.startswith("jrobust._lanes") and hasattr(module, "SMALL"):
            monkeypatch.setattr(module, "SMALL", 5)
    monkeypatch.setattr(tensor, "_LARGEST_SPARSE", 12)
    monkeypatch.setattr("jrobust._lanes.products._MOST_SPELLED", 8)
    monkeypatch.setattr("jrobust._lanes.elementwise._MOST_COPIES", 2)
    monkeypatch.setattr("jrobust._lanes.control._LEAST_SKIPPED", 0)


def with_derivative(function, derivative):
    """The results, and then the derivatives of those that are floats."""
    is_float = lambda a: a.dtype.kind == "f"
    direction = lambda a: jnp.asarray(np.arange(a.size).reshape(a.shape) % 3 - 0.5, a.dtype)

    def both(*args):
        def of_floats(*floats):
            remaining = iter(floats)
            results = function(*(next(remaining) if is_float(a) else a for a in args))
            return list(filter(is_float, results)), results

        floats = list(filter(is_float, args))
        if derivative == "forward":
            _, slopes, results = jax.jvp(of_floats, floats, list(map(direction, floats)), has_aux=True)
        else:
            values, pull, results = jax.vjp(of_floats, *floats, has_aux=True)
            slopes = pull(list(map(direction, values)))
        return [*results, *slopes]

    return both if derivative else function


def assert_same(found, expected):
    np.testing.assert_array_equal(found, expected, strict=True)
    if expected.dtype.kind == "f":
        np.testing.assert_array_equal(np.signbit(found[expected == 0]), np.signbit(expected[expected == 0]))


def assert_close(found, expected, dtype):
    tolerance = 500 * np.finfo(dtype if dtype.kind == "f" else float).eps
    scale = np.abs(expected[np.isfinite(expected)]).max(initial=1)
    np.testing.assert_allclose(found, expected, rtol=tolerance, atol=tolerance * min(scale, 100), strict=True)


@pytest.mark.parametrize(("seed", "on_memory"), [(s, False) for s in SEEDS] + [(s, True) for s in SEEDS[::4]])
def test_a_random_program_gives_jaxs_answers(seed, on_memory, schedules, monkeypatch):
    random = np.random.default_rng([seed, 1])
    derivative = [None, None, None, None, "forward", "reverse"][random.integers(6)]
    derivative = None if on_memory else derivative
    lanes = random.choice([1, 2, 3, 5, 9, 19])
    if random.random() < 0.7 or on_memory:
        shrink_limits(monkeypatch)

    with jax.enable_x64(bool(random.random() < 0.75)):
        jaxpr, n_exact = random_program(seed, tensor.SMALL + 10, derivative, on_memory)
        batched = [False, *(random.permutation(4) <= random.integers(4))]
        special = 0.02 if derivative else random.choice([0.03, 0.3])
        args = [
            numbers(random, (lanes,) * int(is_batched) + aval.shape, aval.dtype, special)
            for aval, is_batched in zip(jaxpr.in_avals, batched)
        ]
        args[0] = np.True_

        plain = jaxpr_as_fun(jaxpr)
        native = with_derivative(
            lambda *args: primitive.call(lambda _, *args: plain(*args), *args), derivative
        )
        assert primitive.is_available()
        schedules.clear()
        batch = jax.jit(jax.vmap(native, [0 if b else None for b in batched]), compiler_options=AS_WRITTEN)(
            *args
        )
        assert schedules

        reference = jax.jit(with_derivative(plain, derivative), compiler_options=AS_WRITTEN)
        for lane in range(lanes):
            results = reference(*(arg[lane] if b else arg for arg, b in zip(args, batched)))
            for i, (found, expected) in enumerate(zip(batch, results, strict=True)):
                found, expected = np.asarray(found)[lane, ...], np.asarray(expected)
                if i < n_exact:
                    assert_same(found, expected)
                elif i < len(jaxpr.out_avals):
                    assert_close(found, expected, expected.dtype)
                else:
                    # Derivatives pass through both precisions, and are full of constant zeros, which hide NaN.
                    assert_close(np.where(np.isnan(expected), expected, found), expected, np.dtype("f4"))
