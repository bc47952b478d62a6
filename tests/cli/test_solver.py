"""The command line hands the solver's options to every command."""

import importlib

import numpy as np
import pytest

from jrobust._cli.main import main

MODEL = """
import jax.numpy as jnp, jrobust
pulse = lambda t, x, u, p: -0.1 * x + jnp.where((4.35 < t) & (t < 4.45), 10.0, 0.0)
plant, Q, R, x0, P0 = jrobust.Plant(pulse, lambda t, x, u, p: x, 1), 0, 1, [0], 0
scenario = jrobust.Scenario(plant, t1=1, dt=0.5, x0=jrobust.Uniform(0, 1), x0_hat=None, P0=1)
"""
FLAGS = ["--rtol", "1e-6", "--atol", "1e-9", "--max-steps", "99", "--max-step", "0.5", "--jump-ts", "1", "2"]
OPTIONS = {"rtol": 1e-6, "atol": 1e-9, "max_steps": 99, "max_step": 0.5, "jump_ts": [1, 2]}


@pytest.fixture(autouse=True)
def _files(tmp_path, monkeypatch, quick_compilation):
    monkeypatch.chdir(tmp_path)
    # With this set, the command leaves JAX's cache as it is.
    monkeypatch.setenv("JAX_COMPILATION_CACHE_DIR", str(tmp_path))
    (tmp_path / "model.py").write_text(MODEL)
    (tmp_path / "log.csv").write_text("time,y1\n" + "".join(f"{t},0\n" for t in range(7)))


def test_a_short_pulse_is_found_with_its_times():
    assert main(["filter", "model.py", "log.csv", "--out", "x.csv", "--jump-ts", "4.35", "4.45"]) == 0
    last = np.genfromtxt("x.csv", delimiter=",", names=True)[-1]
    assert last["x1"] == pytest.approx(100 * (np.exp(-0.155) - np.exp(-0.165)), rel=1e-5)


@pytest.mark.parametrize(
    ("command", "module", "function"),
    [
        ("study model.py", "_cli.commands", "monte_carlo"),
        ("tune model.py", "_tuning.tune", "tune"),
        ("filter model.py log.csv", "_cli.commands", "estimate"),
        ("filter model.py log.csv --smooth", "_cli.commands", "smooth"),
    ],
)
def test_each_command_passes_them_on(monkeypatch, command, module, function):
    given = {}

    def record(*_, **options):
        given.update(options)
        raise KeyboardInterrupt

    monkeypatch.setattr(importlib.import_module(f"jrobust.{module}"), function, record)
    main(command.split() + FLAGS)
    assert {name: given[name] for name in OPTIONS} == OPTIONS
