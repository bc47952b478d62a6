"""Random programs give JAX's answers as C. `JROBUST_PROGRAMS=1000`, or `=500:1000`, runs more of them."""

import io
import os

import jax
import numpy as np
import pytest
from c_programs import build, output_of
from jax import lax
from jax.extend.core import jaxpr_as_fun
from lanes.test_random import AS_WRITTEN, assert_close, assert_same, shrink_limits
from random_programs import numbers, random_program

from jrobust._export.expressions import c_type
from jrobust._export.printer import SourceFile, Variable
from jrobust._lanes import tensor
from jrobust._lanes.functions import FUNCTIONS

SEEDS = range(*map(int, os.environ.get("JROBUST_PROGRAMS", "4").split(":")))


def in_c(jaxpr, calls, folder):
    """The results of each call. A truth value is an `int` in C."""
    avals = [*jaxpr.in_avals, *jaxpr.out_avals]
    stored = [np.dtype(np.int32) if aval.dtype == bool else aval.dtype for aval in avals]
    arrays, n_args = [Variable(f"a{i}") for i in range(len(avals))], len(jaxpr.in_avals)
    file = SourceFile("1000")
    body = file.function(jaxpr, arrays[:n_args], arrays[n_args:]).body
    moves = [f"(a{i}, sizeof *a{i}, {aval.size}, " for i, aval in enumerate(avals)]
    lines = [
        "#include <math.h>\n#include <stdio.h>",
        *(f"static {c_type(aval.dtype)} a{i}[{max(aval.size, 1)}];" for i, aval in enumerate(avals)),
        *file.definitions(),
        f"static int function(void)\n{{\n{body}\n}}",
        f"int main(void)\n{{\nfor (int call = 0; call < {len(calls)}; ++call) {{",
        *(f"if (fread{move}stdin) != {aval.size}) return 2;" for move, aval in zip(moves[:n_args], avals)),
        "if (function()) return 3;",
        *(f"fwrite{move}stdout);" for move in moves[n_args:]),
        "}\nreturn 0;\n}\n",
    ]
    (folder / "program.c").write_text("\n".join(lines))
    program = build(folder / "program", folder / "program.c")
    given = b"".join(np.asarray(arg, dtype).tobytes() for args in calls for arg, dtype in zip(args, stored))
    found = io.BytesIO(output_of(program, given))

    def read(aval, dtype):
        return (
            np.frombuffer(found.read(aval.size * dtype.itemsize), dtype)
            .astype(aval.dtype)
            .reshape(aval.shape)
        )

    return [list(map(read, jaxpr.out_avals, stored[n_args:])) for _ in calls]


@pytest.mark.parametrize(("seed", "on_memory"), [(s, False) for s in SEEDS] + [(s, True) for s in SEEDS[::2]])
def test_a_random_program_gives_jaxs_answers(seed, on_memory, monkeypatch, tmp_path):
    random = np.random.default_rng([seed, 2])
    shrink_limits(monkeypatch)
    jaxpr, n_exact = random_program(seed, tensor.SMALL + 10, None, on_memory)
    draw = lambda special: [numbers(random, a.shape, a.dtype, special) for a in jaxpr.in_avals[1:]]
    calls = [[np.True_, *draw(special)] for special in (0, 0.03, 0.3, 0.3)]
    reference = jax.jit(jaxpr_as_fun(jaxpr), compiler_options=AS_WRITTEN)
    for args, results in zip(calls, in_c(jaxpr, calls, tmp_path)):
        for i, (found, expected) in enumerate(zip(results, map(np.asarray, reference(*args)), strict=True)):
            if i < n_exact:
                assert_same(found, expected)
            else:
                assert_close(found, expected, expected.dtype)


def test_every_elementary_function_is_the_c_librarys(tmp_path):
    def each(x, y):
        # Before JAX 0.12, `log2` is no primitive.
        function = lambda name: jax.numpy.log2 if name == "log2" else getattr(lax, name)
        call = lambda name: function(name)(*(x, y)[: 1 + (name in ("atan2", "pow", "rem", "nextafter"))])
        return [*map(call, FUNCTIONS), x**2.0, x**0.5]

    def both(x, y):
        return each(x, y) + each(x.astype("f4"), y.astype("f4"))

    calls = [(0.3, 1.7), (-2.5, 3.0), (1.25, -0.5), (np.nan, 1.0), (-np.inf, 2.0)]
    for args, results in zip(calls, in_c(jax.make_jaxpr(both)(0.0, 0.0), calls, tmp_path)):
        for found, expected in zip(results, map(np.asarray, jax.jit(both)(*args)), strict=True):
            assert_close(found, expected, expected.dtype)
    assert "fma" not in (tmp_path / "program.c").read_text()
