"""The machine code itself: for other processors, shared, cached, bounded in memory, and interruptible."""

import ctypes
import logging
import mmap
import signal
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jrobust
from jrobust._lanes import library, machine, native
from jrobust._lanes.ffi import N_SLOTS
from jrobust._lanes.primitive import call
from jrobust._study.cores import cpu_quota

X86 = "x86_64-unknown-linux-gnu"
PROCESSORS = {
    "AVX2": (machine.Processor(X86, "haswell", "+avx,+avx2,+fma"), "%ymm"),
    "AVX-512": (machine.Processor(X86, "skylake-avx512", "+avx,+avx2,+fma,+avx512f"), "%zmm"),
    "SSE2": (machine.Processor(X86, "x86-64", "+sse2"), "%xmm"),
    "aarch64": (machine.Processor("aarch64-unknown-linux-gnu", "neoverse-n1", "+neon"), ".2d"),
}
XS = np.linspace(-2, 2, 19)


def orbit(x, rate=0.5):
    table = jnp.linspace(0, 1, 9)
    step = lambda x, _: (jnp.sin(x) + rate * jnp.interp(x, table, table**2) + jnp.exp(-x * x), None)
    return jax.lax.scan(step, x, None, 40)[0]


def natively(function):
    return jax.jit(jax.vmap(lambda x: call(lambda _, x: function(x), x)))


def runs_here(processor):
    host = machine.host()
    is_same_kind = host.triple.partition("-")[0] == processor.triple.partition("-")[0]
    return is_same_kind and set(processor.features.split(",")) <= set(host.features.split(","))


@pytest.mark.parametrize("name", PROCESSORS)
def test_vector_code_is_generated_and_runs_where_it_can(name, monkeypatch):
    processor, register = PROCESSORS[name]
    text = native.translate(jax.make_jaxpr(orbit)(1.0), [True], processor).text
    products = [
        line for line in machine.assembly(text, processor).splitlines() if "mul" in line or "fm" in line
    ]
    assert sum(register in line for line in products) > 10
    # Where the instructions cannot run, the same width is run with this processor's.
    monkeypatch.setattr(native, "host", lambda: processor)
    if runs_here(processor):
        monkeypatch.setattr(library, "host", lambda: processor)
    np.testing.assert_allclose(natively(orbit)(XS), jax.vmap(orbit)(XS), rtol=1e-12)


@pytest.fixture
def compiled_texts(monkeypatch):
    assert native.is_available()
    texts, compile = [], library.object_code
    monkeypatch.setattr(
        library, "object_code", lambda text, *rest: texts.append(text) or compile(text, *rest)
    )
    return texts


def test_equal_programs_share_their_code_across_threads_and_batch_sizes(compiled_texts):
    run = lambda count: np.asarray(natively(lambda x: orbit(x, 0.123))(XS[:count]))
    with ThreadPoolExecutor(4) as pool:
        results = list(pool.map(run, (3, 7, 8, 19)))
    assert len(compiled_texts) == 1
    assert all(np.array_equal(result, results[-1][: len(result)]) for result in results)


def test_the_persistent_cache_is_used_unless_it_is_damaged(tmp_path, compiled_texts):
    text = native.translate(jax.make_jaxpr(jnp.tanh)(1.0), [True], machine.host()).text
    jax.config.update("jax_compilation_cache_dir", str(tmp_path))
    try:
        codes = [library._cached_object_code(text, "name") for _ in range(2)]
        assert len(compiled_texts) == 1
        (path,) = tmp_path.iterdir()
        path.write_bytes(path.read_bytes()[:-9])
        codes.append(library._cached_object_code(text, "name"))
    finally:
        jax.config.update("jax_compilation_cache_dir", None)
    assert len(compiled_texts) == 2 and len(set(codes)) == 1


def test_old_code_leaves_memory_and_comes_back_when_it_is_called():
    old = natively(lambda x: 3.25 * x)
    old(XS)
    for i in range(N_SLOTS + 2):
        library.library().add(f"define i32 @run(ptr %b, i64 %n, ptr %i) {{ ret i32 {1000 + i} }}")
    assert len(library.library()._loaded) == N_SLOTS and len(library.library()._retired) <= 1
    np.testing.assert_array_equal(old(XS), 3.25 * XS)


def test_a_failed_self_check_falls_back_to_matrices(monkeypatch):
    monkeypatch.setattr(native, "host", lambda: machine.Processor("sparc-sun-solaris", "v9", ""))
    native._passes_self_check.cache_clear()
    try:
        with pytest.warns(UserWarning, match="does not know the processor sparc"):
            program = natively(orbit).lower(XS)
    finally:
        native._passes_self_check.cache_clear()
    assert "jrobust_run" not in program.as_text()
    np.testing.assert_allclose(program.compile()(XS), jax.vmap(orbit)(XS), rtol=1e-12)


def test_an_exported_program_holds_no_native_code():
    assert "jrobust_run" in natively(orbit).lower(XS).as_text()
    exported = jax.export.export(natively(orbit), platforms=["cpu"])(XS)
    assert "jrobust_run" not in exported.mlir_module()
    np.testing.assert_allclose(exported.call(XS), jax.vmap(orbit)(XS), rtol=1e-12)


def test_the_graph_can_be_printed(caplog):
    with caplog.at_level(logging.DEBUG, "jrobust.graph"):
        natively(lambda x: jax.lax.while_loop(lambda y: y < 9, lambda y: y * y + 2, x))(XS)
    assert all(word in caplog.text for word in ("= while", "float64 = mul", "yield", "return"))


@pytest.mark.slow
@pytest.mark.parametrize(
    "job", ["monte_carlo({'k': filter}, scenario, n_draws=64,", "simulate(filter, scenario,"]
)
def test_ctrl_c_ends_a_run_that_would_take_days(job):
    code = f"""
import signal, jax, jrobust, jrobust._engine.escalation as escalation
escalation._PATIENCE = None  # So that it never stops to compile again.
signal.signal(signal.SIGINT, signal.default_int_handler)
jax.config.update("jax_enable_x64", True)
plant = jrobust.Plant(lambda t, x, u, p: x[::-1] * jax.numpy.array([1, -1]), lambda t, x, u, p: x[:1], 2)
filter = jrobust.ExtendedKalmanFilter(plant, 1, 1)
for t1 in (1, 1e12):
    scenario = jrobust.Scenario(plant, t1=t1, dt=t1, x0=[1, 0], x0_hat=None, P0=1)
    jrobust.{job} key=jax.random.key(0), max_steps=2**31 - 1)
    print(flush=True)
"""
    with subprocess.Popen(
        [sys.executable, "-c", code], stdout=subprocess.PIPE, stderr=subprocess.PIPE
    ) as process:
        try:
            process.stdout.readline()
            time.sleep(5)  # Long enough, as a rule, for the compiling to be over.
            process.send_signal(signal.SIGINT)
            assert b"KeyboardInterrupt" in process.communicate(timeout=60)[1]
        finally:
            process.kill()


def test_a_containers_quota_is_read_from_either_version_of_control_groups(tmp_path):
    membership = tmp_path / "cgroup"
    files = {"cpu.max": "max 100000", "a/cpu.max": "250000 100000", "a/b/cpu.max": "400000 100000"}
    files |= {"cpu/c/cpu.cfs_quota_us": "50000\n", "cpu/c/cpu.cfs_period_us": "100000\n"}
    files |= {"cpu/cpu.cfs_quota_us": "-1\n", "cpu/cpu.cfs_period_us": "100000\n"}
    for name, text in files.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    for groups, cores in (("0::/a/b\n", 2.5), ("4:cpu,cpuacct:/c\n", 0.5), ("0::/\n", np.inf)):
        membership.write_text(groups)
        assert cpu_quota(tmp_path, membership) == cores
    assert cpu_quota(tmp_path, tmp_path / "absent") == np.inf


@pytest.mark.slow
def test_a_study_is_one_native_call():
    problem = jrobust.problems.motor()
    scenario, filters = problem.scenario.replace(t1=1), {"sdre": problem.filters["sdre"]}
    study = lambda key: jrobust.monte_carlo(filters, scenario, n_draws=8, key=key)["sdre"].error_energy
    assert jax.jit(study).lower(jax.random.key(0)).as_text().count("@jrobust_run") == 1


@pytest.mark.skipif(sys.platform != "linux", reason="it relies on where Linux places a mapping")
def test_code_loads_into_an_address_space_with_a_small_hole_far_from_the_rest():
    text = "define double @run(double %x) nounwind { %y = fmul double %x, 3.5  ret double %y }"
    code, kept = machine.object_code(text, machine.host()), []
    for _ in range(4):
        pages = [mmap.mmap(-1, mmap.PAGESIZE) for _ in range(600)]
        kept += [pages, mmap.mmap(-1, 5 << 30, flags=mmap.MAP_PRIVATE, prot=0)]
        pages.pop(-5).close()
        kept.append(loaded := machine.Loaded(code, "run"))
        assert ctypes.CFUNCTYPE(ctypes.c_double, ctypes.c_double)(loaded.address)(2) == 7
