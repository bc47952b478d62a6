"""What `export_c` and `jrobust export` write, and what they refuse."""

import re
import shutil
import subprocess
from pathlib import Path

import jax.numpy as jnp
import numpy as np
import pytest
from c_programs import STRICT, build, output_of, run

import jrobust
from jrobust import export_c
from jrobust._cli.main import main
from jrobust._export.names import comment, identifiers

pytestmark = pytest.mark.usefixtures("quick_compilation")

AWKWARD = [
    "*/ oops /*", "a\n#error oops", "b\r#error oops", "what??/", "ends\\", "int", "NAN", "a b", "a_b", "A-B", "a_b_7",
    "θ₁", "Θ1", "température", "速度", "", "15", "\0\u202e\udc80", "{{ name }}", 80 * "x", 81 * "x",
]  # fmt: skip
MODEL = """
import jax.numpy as jnp
import jrobust
f = lambda t, x, u, p: jnp.array([x[1], -p["k"] * jnp.sin(x[0]) - x[1]])
plant = jrobust.Plant(f, lambda t, x, u, p: x[:1], 2, params={"k": 1.0}, G=[[0], [1]])
Q = R = 1
"""
DESIGNED = Path(__file__).parents[1] / "saved/design-1.npz"


def kalman(f=lambda t, x, u, p: -x, n_states=1, **names):
    return jrobust.ExtendedKalmanFilter(jrobust.Plant(f, lambda t, x, u, p: x[:1], n_states, **names), 1, 1)


def test_no_name_breaks_out_and_the_header_tells_the_truth(tmp_path):
    filter = kalman(n_inputs=len(AWKWARD), input_names=AWKWARD, state_names=["*/"], output_names=["*/"])
    header, source, _ = export_c(filter, tmp_path, "int", x0=[2], P0=3)
    text = header.read_text("ascii")
    inputs = re.findall(r"INT_U_\w+", text)
    assert {"INT_U_INT", "INT_U_THETA1_11", "INT_U_TEMPERATURE"} <= set(inputs) and max(map(len, inputs)) < 64
    assert re.findall("#include (.*)", text + source.read_text()) == ['"int.h"', "<math.h>"]
    shown = "INT_STATE_BYTES", "x0[0]", "P0[0]", *inputs
    prints = "".join(f'printf("%d ", (int){name});' for name in shown)
    start = "const double x0[] = INT_X0, P0[] = INT_P0;"
    (tmp_path / "main.c").write_text(
        f'#include "int.h"\n#include <stdio.h>\nint main(void) {{{start}{prints}}}\n'
    )
    numbers = output_of(build(tmp_path / "main", tmp_path / "main.c", source), b"").split()
    size = int(re.search(r"(\d+) on x86-64", text)[1])
    assert list(map(int, numbers)) == [size, 2, 3, *range(len(AWKWARD))]


def test_random_names_give_distinct_identifiers_and_closed_comments():
    random = np.random.default_rng(0)
    for _ in range(300):
        names = ["".join(random.choice(list("aA_01*/?\\\né"), random.integers(4))) for _ in range(12)]
        words = identifiers(names)
        assert len(set(words)) == len(names) and all(re.fullmatch("[a-z0-9_]+", word) for word in words)
        assert not re.search(r"\*/|/\*|\?\?|\\|\n", comment("".join(names)))


@pytest.mark.parametrize("name", ["", "1st", "_x", "a b", "../up", "a\n", "é", "Math", 25 * "a", None])
def test_a_name_that_is_no_identifier_is_refused(name, tmp_path):
    with pytest.raises(ValueError, match="`name`"):
        export_c(kalman(), tmp_path, name)
    assert not list(tmp_path.iterdir())


def test_what_cannot_be_printed_is_named(tmp_path):
    with pytest.raises(ValueError, match="cannot be printed as C, because it uses `eigh`"):
        export_c(kalman(lambda t, x, u, p: -jnp.linalg.eigvalsh(jnp.diag(x)), 2), tmp_path / "c")
    plant = jrobust.LinearPlant([[-1]], [[1, 0]], [[1]], [[0, 0.5]], [[1]])
    with pytest.raises(TypeError, match="smoother"):
        export_c(jrobust.RobustHInfSmoother(plant, 3), tmp_path / "c")
    with pytest.raises(jrobust.EstimationError, match="gamma"):
        export_c(jrobust.RobustHInfFilter(plant, 0.01, steady=True), tmp_path / "c")
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"precision": "half"}, "`precision`"),
        ({"dt0": 0.1}, "use `fixed_steps`"),
        ({"fixed_steps": 0}, "whole number"),
        ({"fixed_steps": 2, "jump_ts": [1]}, "drop `jump_ts`"),
        ({"x0": [0]}, "both `x0` and `P0`"),
        ({"record": jrobust.Signal([0, 1], [[0], [0]])}, "continuous=True"),
    ],
)
def test_options_that_would_have_no_effect_or_no_meaning_are_refused(options, message, tmp_path):
    with pytest.raises((ValueError, TypeError), match=message):
        export_c(kalman(), tmp_path, **options)


def test_only_its_own_unedited_files_are_replaced(tmp_path):
    filter = kalman()
    header, source, _ = export_c(filter, tmp_path)
    header.write_bytes(header.read_bytes().replace(b"\n", b"\r\n"))
    export_c(filter, tmp_path, gate=0.99)
    source.write_text(source.read_text() + "/* mine */\n")
    with pytest.raises(FileExistsError, match="estimator.c.*overwrite"):
        export_c(filter, tmp_path)
    assert "gate of 0.99" in header.read_text() and "mine" in source.read_text()
    with pytest.raises(NotADirectoryError, match="estimator.c is not a folder"):
        export_c(filter, source)
    export_c(filter, tmp_path, overwrite=True)
    assert "mine" not in source.read_text() and len(list(tmp_path.rglob("*"))) == 4


@pytest.mark.slow
def test_a_cortex_m4_needs_no_writable_data_and_no_doubles(tmp_path):
    if not shutil.which("arm-none-eabi-gcc"):
        pytest.skip("there is no cross-compiler: install gcc-arm-none-eabi and libnewlib-arm-none-eabi")
    _, source, _ = export_c(kalman(lambda t, x, u, p: -jnp.sin(x)), tmp_path, precision="float")
    target = "-mcpu=cortex-m4", "-mthumb", "-mfpu=fpv4-sp-d16", "-mfloat-abi=hard"
    subprocess.run(["arm-none-eabi-gcc", *STRICT, *target, "-O2", "-c", source], cwd=tmp_path, check=True)
    listed = subprocess.check_output(["arm-none-eabi-nm", "-P", tmp_path / "estimator.o"], text=True)
    kinds = dict(line.split()[:2] for line in listed.splitlines())
    assert {name for name, kind in kinds.items() if kind not in "Utr"} == {"estimator_init", "estimator_step"}
    assert {name for name, kind in kinds.items() if kind == "U"} <= {
        "sinf",
        "cosf",
        "sqrtf",
        "memcpy",
        "memset",
    }


@pytest.mark.slow
def test_the_command_exports_the_tuned_filter(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "model.py").write_text(MODEL)
    (tmp_path / "log.csv").write_text("time,y1\n0,1\n0.1,0.9\n0.2,\n0.3,0.7\n0.4,0.7\n0.5,0.6\n")
    command = lambda line: main([*line.split(), "--no-cache", "--quiet"])
    assert command("export model.py --out c --log log.csv") == 1 and "--x0" in capsys.readouterr().err
    assert command("export model.py --out bare") == 0
    assert "N_STATES 2" in (tmp_path / "bare/estimator.h").read_text()
    shutil.copy(DESIGNED, "best.npz")
    assert command("export model.py --log log.csv --x0 1 0 --P0 1 --tuned best.npz --out c --name rig") == 0
    assert "c/rig.h" in capsys.readouterr().out and "RIG_X_K = 2" in (tmp_path / "c/rig.h").read_text()
    program = build(tmp_path / "replay", "c/rig.c", "c/replay/rig_replay.c")
    assert run(program, "c/replay/rig_replay.txt").returncode == 0
    assert command("filter model.py log.csv --x0 1 0 --P0 1 --tuned best.npz --out estimate.npz") == 0
    ks = np.loadtxt("c/replay/rig_replay.txt", skiprows=4)[:, 4]
    np.testing.assert_allclose(ks, np.load("estimate.npz")["k"], rtol=1e-9)
