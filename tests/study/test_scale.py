"""Devices, hosts, checkpoints and accelerators. Each job is a real process on this machine."""

import os
import signal
import socket
import subprocess
import sys
import time

import equinox as eqx
import jax
import numpy as np
import pytest

import jrobust

SETUP = """
import jax, numpy as np, jrobust
jax.config.update("jax_enable_x64", True)
def setup(rate=1.0):
    plant = jrobust.Plant(lambda t, x, u, p: -rate * x**3, lambda t, x, u, p: x, 1)
    drawn = {"x0": jrobust.Normal(), "v": jrobust.WhiteNoise(0.01)}
    scenario = jrobust.Scenario(plant, t1=5, dt=0.05, x0_hat=None, P0=1, **drawn)
    return {"k": jrobust.ExtendedKalmanFilter(plant, 1, 0.01)}, scenario
def study(n_draws=200, seed=0, rate=1.0, **options):
    return jrobust.monte_carlo(*setup(rate), n_draws=n_draws, key=jax.random.key(seed), **options)["k"].error_energy
def tuned():
    filters, scenario = setup()
    effort = {"steps": 3, "n_draws": 96, "n_validation": 8}
    return jrobust.tune(filters["k"], scenario, key=jax.random.key(0), risk="mean", **effort).losses
"""
JOB = {}
exec(SETUP, JOB)


def launch(code, before="", **environment):
    quickly = {"JAX_DISABLE_MOST_OPTIMIZATIONS": "1"}
    return subprocess.Popen(
        [sys.executable, "-c", before + SETUP + code], env=os.environ | quickly | environment
    )


JOIN = """
import functools, time, jax
from jax._src.lib import _jax
from jax.experimental import multihost_utils
_jax.make_gloo_tcp_collectives = functools.partial(_jax.make_gloo_tcp_collectives, hostname="127.0.0.1")
jax.distributed.initialize(
    {address!r}, 2, {host}, coordinator_bind_address={address!r}, cluster_detection_method="deactivate"
)
assert jax.device_count() == 4
gathers, gather = [], multihost_utils.process_allgather
def logged(arrays):
    gathers.append((time.time(), max(leaf.size for leaf in jax.tree.leaves(arrays))))
    return gather(arrays)
multihost_utils.process_allgather = logged
"""
WORK = """
from jrobust._study import hosts
from jrobust._study.checkpoint import Ledger
hosts._ENTRIES_AT_ONCE = 32
merge, ready = Ledger.merge_hosts, []
def merge_late(ledger):
    time.sleep({delay} * {host})
    ready.append((time.time(), 0))
    merge(ledger)
Ledger.merge_hosts = merge_late
energies = study(chunk_size=32)
Ledger.merge_hosts = merge
np.save({path!r} + "-gathers", ready + gathers)
study(chunk_size=32, checkpoint={checkpoint!r})
np.testing.assert_array_equal(study(chunk_size=32, checkpoint={checkpoint!r}), energies)
np.savez({path!r}, energies, tuned())
"""
LATE_BY = 3


@pytest.mark.slow
@pytest.mark.usefixtures("quick_compilation")
def test_two_hosts_of_which_one_is_late_agree_with_one_process(tmp_path):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    hosts = [
        launch(
            WORK.format(
                host=i, delay=LATE_BY, path=str(tmp_path / str(i)), checkpoint=str(tmp_path / "study.npz")
            ),
            JOIN.format(address=address, host=i),
            JAX_NUM_CPU_DEVICES="2",
            JAX_PLATFORMS="cpu",
        )
        for i in range(2)
    ]
    try:
        expected = JOB["study"](), JOB["tuned"]()
        assert [host.wait(300) for host in hosts] == [0, 0]
    finally:
        for host in hosts:
            host.kill()
    for i in range(2):
        for found, wanted in zip(np.load(tmp_path / f"{i}.npz").values(), expected, strict=True):
            np.testing.assert_allclose(found, wanted, rtol=1e-9)
    early, late = (np.load(tmp_path / f"{i}-gathers.npy") for i in range(2))
    # A collective gives up after a while, so no host may begin one before the other has done its share.
    assert early[1, 0] > late[0, 0]
    assert early[:, 1].max() <= 32


@pytest.mark.slow
@pytest.mark.parametrize("how", [signal.SIGINT, signal.SIGKILL], ids=["ctrl-c", "kill"])
def test_an_interrupted_study_resumes_to_the_same_result(tmp_path, how):
    path, count = tmp_path / "study.npz", 20_000
    # A job started in the background inherits an ignored SIGINT.
    listen = "import signal\nsignal.signal(signal.SIGINT, signal.default_int_handler)\n"
    job = launch(f"study({count}, checkpoint={str(path)!r}, chunk_size=8, threads=1)", listen)
    while not path.exists() and job.poll() is None:
        time.sleep(0.01)
    job.send_signal(how)
    assert job.wait(60) != 0 and 0 < np.load(path)["done"].sum() < count
    with pytest.raises(ValueError, match="unfinished"):
        jrobust.load_study(path)
    resumed = JOB["study"](count, checkpoint=path)
    np.testing.assert_allclose(resumed[:2000], JOB["study"](2000), rtol=1e-9)
    assert np.isfinite(resumed).all() and np.array_equal(jrobust.load_study(path)["k"].error_energy, resumed)


@pytest.mark.usefixtures("quick_compilation")
def test_a_checkpoint_of_another_study_is_refused_and_kept(tmp_path):
    path = tmp_path / "study.npz"
    JOB["study"](checkpoint=path)
    saved = path.read_bytes()
    for change in ({"seed": 1}, {"n_draws": 201}, {"rate": 1.01}, {"rtol": 1e-5}):
        with pytest.raises(ValueError, match="not a checkpoint of this study"):
            JOB["study"](checkpoint=path, **change)
    assert path.read_bytes() == saved
    path.write_bytes(saved[:100])
    with pytest.raises(ValueError, match="damaged"):
        JOB["study"](checkpoint=path)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["fm", "pendulum"])
def test_a_study_and_its_gradient_lower_for_cuda_without_host_calls(name):
    problem = getattr(jrobust.problems, name)()

    def mean(gamma):
        filters = {"a": eqx.tree_at(lambda filter: filter.gamma, problem.filters["robust"], gamma)}
        return jrobust.monte_carlo(filters, problem.scenario, n_draws=64, key=jax.random.key(0))[
            "a"
        ].error_energy.mean()

    text = jax.export.export(jax.jit(jax.value_and_grad(mean)), platforms=["cuda"])(
        np.float64(2)
    ).mlir_module()
    assert "stablehlo.while" in text
    assert not [word for word in ("callback", "lapack", "xla_cpu") if word in text]
