import json
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest

import jrobust
from jrobust._cli.main import main
from jrobust._cli.parser import make_parser

pytestmark = pytest.mark.usefixtures("quick_compilation")

MODEL = """
import jrobust
plant = jrobust.Plant(lambda t, x, u, p: u - x, lambda t, x, u, p: x, 1, n_inputs=1,
                      state_names=["=level"], input_names=["flow"], output_names=["gauge"])
filters = {"hinf": jrobust.ExtendedHInfFilter(plant, 1, 0.1, 5), "bad": jrobust.ExtendedHInfFilter(plant, 1, 0.1, 0.01)}
scenario = jrobust.Scenario(plant, t1=2, dt=0.1, x0=jrobust.Normal(), x0_hat=[0], P0=1, v=jrobust.WhiteNoise(0.1))
"""


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "model.py").write_text(MODEL)
    rows = [
        f"{1.7e9 + k / 10:.1f};1;{np.sin(k / 9):.3f};{np.sin(k / 9):.2f}".replace(".", ",") for k in range(40)
    ]
    (tmp_path / "log.csv").write_text("\r\n".join(["Time (s);Flow;Gauge;true", *rows]), encoding="utf-16")

    def run(command):
        return main([*command.split(), "--no-cache"]), *capsys.readouterr()

    return run


def test_study_prints_a_table_and_writes_its_files(run, tmp_path):
    status, out, err = run("study model.py --draws 40 --json s.json --out s.npz --plot s.png")
    assert status == 0 and "Simulating" in err and "40 × riccati_escape" in out
    summary = json.loads((tmp_path / "s.json").read_text())["filters"]
    assert summary["hinf"]["worst"] == jrobust.load_study("s.npz")["hinf"].error_energy.max()
    assert summary["bad"]["worst"] is None and (tmp_path / "s.png").read_bytes()[1:4] == b"PNG"


@pytest.mark.slow
def test_study_with_attack_adds_to_the_summary(run, tmp_path):
    (tmp_path / "bounded.py").write_text(MODEL.replace("jrobust.Normal()", "jrobust.Uniform(-5, 5)"))
    status, out, _ = run("study bounded.py --draws 8 --attack --json s.json --plot s.png")
    summary = json.loads((tmp_path / "s.json").read_text())
    assert status == 0 and "under attack" in out and summary["version"] == 1
    assert summary["attack"]["hinf"]["lower_bound"] > summary["filters"]["hinf"]["worst"]
    assert summary["attack"]["bad"] == {"lower_bound": None, "failure": "riccati_escape", "searched": ["x0"]}


def test_a_checkpoint_from_before_fm_gained_a_filter_resumes(run, monkeypatch):
    problem = jrobust.problems.fm()
    assert list(problem.filters)[:4] == ["robust", "hinf", "kalman", "kalman_tuned"]
    short = {name: problem.filters[name] for name in ("kalman", "kalman_tuned")}
    monkeypatch.setattr(
        jrobust.problems, "fm", lambda: jrobust.problems.Problem(problem.plant, problem.scenario, short)
    )
    before = run("study fm --draws 8 --filters kalman --checkpoint c.npz")
    status, out, err = run("study fm --draws 8 --checkpoint c.npz")
    assert status == 0 and out == before[1] and "has no kalman_tuned" in err


def test_filter_merges_files_and_tells_what_it_understood(run, tmp_path):
    (tmp_path / "pump.csv").write_text("sec,nsec,flow\n5,0,1\n5,500000000,0\n")
    (tmp_path / "tank.csv").write_text("sec,nsec,gauge\n5,250000000,0.2\n5,250000000,0.3\n")
    status, out, _ = run(
        "filter model.py pump.csv tank.csv --time sec --time nsec --repeats last --out e.csv"
    )
    assert status == 0 and out.startswith("Read 3 rows over 0.5 s, at 4 Hz\n")
    assert "tank.csv: time from 'sec' in sec plus 'nsec' in nsec, gauge from 'gauge'" in out
    assert pd.read_csv("e.csv")["time"].tolist() == [5, 5.25, 5.5]


def test_filter_takes_variances_and_a_hold(run, tmp_path):
    (tmp_path / "log.csv").write_text("flow,gauge,var\n0,2,3\n1,,\n")
    (tmp_path / "kalman.py").write_text(MODEL + "filters = {'k': jrobust.ExtendedKalmanFilter(plant, 1, 99)}")
    assert run("filter kalman.py log.csv --rate 1 --variances gauge=var --hold backward --out e.csv")[0] == 0
    np.testing.assert_allclose(pd.read_csv("e.csv").iloc[:, 1], [0.5, 1 - 0.5 / np.e], rtol=1e-4)


def test_tune_takes_several_logs_before_or_after_the_model():
    for command in ("tune m.py --log a b", "tune --log a b m.py", "tune m.py --log a --log b"):
        arguments = make_parser().parse_args(command.split())
        assert (arguments.model, arguments.log) == ("m.py", ["a", "b"])
    with pytest.raises(SystemExit):
        make_parser().parse_args(["tune", "--log", "a"])


@pytest.mark.slow
def test_tune_on_a_log_then_filter_it_as_python_would(run, tmp_path):
    assert run("tune model.py --log log.csv log.csv --over Q --steps 3 --out t.npz --plot t.png")[0] == 0
    status, out, _ = run("filter model.py log.csv --tuned t.npz --out e.csv --plot e.png")
    assert (
        status == 0
        and "not a covariance" in out
        and (tmp_path / "t.png").exists()
        and (tmp_path / "e.png").exists()
    )
    exec(MODEL, model := {})
    filter = jrobust.load_tuned("t.npz", model["filters"]["hinf"]).filter
    expected = jrobust.estimate(filter, jrobust.read_log("log.csv", filter.plant).samples(), x0=[0], P0=1)
    table = pd.read_csv("e.csv")
    assert filter.Q != 1 and not table.columns[1].startswith("=")
    np.testing.assert_allclose(table.iloc[:, 1], expected.x[:, 0], rtol=1e-12)


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("study nothing", "neither a file nor one of fm"),
        ("study broken.py", "broken.py, line 2: NameError"),
        ("study model.py --filters other", "It has hinf, bad"),
        ("study model.py --draws 0", "n_draws"),
        ("study model.py --attack --json s.json", "nothing bounded"),
        ("tune model.py --log other.csv log.csv --out log.csv", "log.csv"),
        ("study model.py --json model.py", "model.py"),
        ("study model.py --plot s.doc", "picture's suffix"),
        ("filter model.py log.csv --out log.csv", "log.csv"),
        ("filter model.py absent.csv", "No such file"),
        ("filter model.py log.csv --outputs other", "other"),
        ("filter model.py log.csv --filter bad --out e.csv", "Raise gamma"),
    ],
)
def test_errors_are_plain_and_lose_nothing(run, tmp_path, command, message):
    (tmp_path / "broken.py").write_text("import jrobust\nplant = missing\n")
    before = {path: path.read_bytes() for path in tmp_path.iterdir()}
    status, _, err = run(command)
    assert status == 1 and message in err and "Traceback" not in err
    assert {path: path.read_bytes() for path in tmp_path.iterdir()} == before


def test_help_loads_no_jax_and_the_library_loads_nothing_heavy():
    script = """
import os, sys
from jrobust._cli.main import make_parser
make_parser().format_help()
assert "jax" not in sys.modules
import jax, jrobust
settings = dict(jax.config.values), dict(os.environ)
for name in ("estimate", "monte_carlo", "tune", "problems", "robust_h2_filter", "certify_h2", "read_log"):
    getattr(jrobust, name)
assert not {"cvxpy", "matplotlib", "pandas"} & sys.modules.keys()
assert all(jax.config.values[name] == value for name, value in settings[0].items()) and os.environ == settings[1]
"""
    subprocess.run([sys.executable, "-c", script], check=True)
