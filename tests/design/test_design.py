"""`design` from end to end, on a tank with an unknown inflow. The tests share their compiled programs."""

import base64
import json
import os
import re
import runpy
import shutil
import signal
import subprocess
import threading
from urllib.parse import unquote
from xml.etree import ElementTree

import jax
import numpy as np
import pandas as pd
import pytest

import jrobust
from jrobust._cli.main import main
from jrobust._design.entrant import Entrant
from jrobust._design.source import code_of

pytestmark = pytest.mark.usefixtures("quick_compilation")

KEY = jax.random.key(5)
HOSTILE = "<b>$x$</b> <script>document.title = 1</script>"
OTHERS = ["robust", "robust_sdre", "unscented", "bank", "augmented_drift"]
MODEL = r"""
import jrobust
plant = jrobust.Plant(
    lambda t, x, u, p: p["inflow"] - x, lambda t, x, u, p: x, 1, params={"inflow": 0.0}, ranges={"inflow": (-2, 2)},
    state_names=[r"<b>$\x$"], output_names=["gauge"],
)
Q, R = 1.0, 1.0
noise = jrobust.Held(jrobust.Normal(0, 0.3))
scenario = jrobust.Scenario(plant, t1=20, dt=0.2, sample_period=0.2, x0=[0], x0_hat=[0], P0=0.01, v=noise)
"""
exec(MODEL, TANK := {})
PLANT, SCENARIO = TANK["plant"], TANK["scenario"]


def design(**changes):
    arguments = {"Q": 1, "R": 1, "key": KEY, "drop": OTHERS, "steps": 2, "n_validation": 256}
    return jrobust.design(PLANT, SCENARIO, **arguments | changes)


@pytest.fixture(scope="module")
def result():
    wider = jrobust.Plant(lambda t, x, u, p: -x, lambda t, x, u, p: x, 2)
    add = {
        HOSTILE: jrobust.ExtendedKalmanFilter(PLANT, [[2.0]], [[0.5]]),
        "<i>wide": jrobust.ExtendedKalmanFilter(wider, 1, 1),
    }
    jax.config.update("jax_disable_most_optimizations", True)
    return design(add=add)


@pytest.mark.slow
def test_the_filter_that_estimates_the_inflow_wins_and_a_failure_has_its_reason(result):
    assert result.ranking[0] == "augmented" and set(result) == {"augmented", "kalman", HOSTILE}
    assert result.best is result["augmented"] and isinstance(result.best, jrobust.Tuned)
    assert result.tied == ["augmented"] and result.verdict.startswith("Use augmented") and not result.cautions
    assert "2 outputs" in result.failures["<i>wide"] and "2 outputs" in str(result)
    with pytest.raises(KeyError, match="not ranked"):
        result["<i>wide"]


def test_the_figures_agree_with_other_draws_and_with_a_replay(result):
    best, kalman = (result.evidence[result.ranking.index(name)] for name in ("augmented", "kalman"))
    energies = jrobust.monte_carlo({"": best.tuned.filter}, SCENARIO, n_draws=1024, key=KEY)[""].error_energy
    assert abs(best.mean - energies.mean()) < 4 * energies.std() * np.sqrt(1 / 256 + 1 / 1024)
    assert result._judge.worst_attack().lower_bound == pytest.approx(best.attack, rel=1e-3)
    assert best.tuned.attack.after == best.attack and best.tuned.validation.after.mean == pytest.approx(
        best.mean
    )
    assert best.margin.limit == 4 * best.worst and best.margin.factor > max(1, kalman.margin.factor)
    assert best.margin.energies[best.margin.factors == 1] >= best.attack * (1 - 1e-6)
    # The innovations are mostly the noise, of variance 0.09, which the filter takes to be R.
    assert best.consistency.mean == pytest.approx(0.09 / float(best.tuned.filter.R[0]), rel=0.35)
    assert all(each.seconds > 0 for each in result.evidence)


def test_an_added_filter_is_saved_and_rebuilt_from_its_start(result, tmp_path):
    start = jrobust.ExtendedKalmanFilter(PLANT, [[2.0]], [[0.5]])
    result[HOSTILE].save(tmp_path / "own.npz")
    exec(code_of(result[HOSTILE]), names := {"start": start})
    for filter in (jrobust.load_tuned(tmp_path / "own.npz", start).filter, names["filter"]):
        jax.tree.map(np.testing.assert_array_equal, filter, result[HOSTILE].filter)
    with pytest.raises(TypeError, match="Pass that filter"):
        jrobust.load_tuned(tmp_path / "own.npz", PLANT)


@pytest.fixture(scope="module")
def report(result, tmp_path_factory):
    path = tmp_path_factory.mktemp("report") / "report.html"
    result.report(path, title=HOSTILE)
    return path


def texts_of_pictures(page):
    pictures = re.findall(r'src="data:image/svg\+xml;base64,(.*?)"', page)
    return [list(ElementTree.fromstring(base64.b64decode(each)).itertext()) for each in pictures]


def test_the_report_needs_no_network_and_keeps_names_as_text(report):
    page = report.read_text("utf-8")
    assert not re.search(r"<(b|i|script|link)\b|https?:|url\(", page)
    distributions, _, _, estimate = texts_of_pictures(page)
    assert any(text.startswith("<b>$x$</b>") for text in distributions)
    assert {r"<b>$\x$", "measured", "residual"} <= set(estimate)
    assert "jax.random.key(5)" in page and f"jax {jax.__version__}" in page


INSPECTOR = """<body><iframe src="report.html" style="width: WIDTHpx; border: 0" onload="
  const page = this.contentDocument, text = id => page.getElementById(id).innerText;
  document.body.textContent = btoa(encodeURIComponent(JSON.stringify({
    title: page.title, verdict: text('verdict'), ranking: text('ranking'), code: text('code'),
    pictures: [...page.images].map(image => image.naturalWidth),
    overflow: page.documentElement.scrollWidth - page.documentElement.clientWidth,
  })))"></iframe>"""


@pytest.mark.parametrize("width", [360, 1280])
def test_a_browser_shows_the_report(result, report, tmp_path, width):
    browser = next(filter(None, map(shutil.which, ("chromium", "chromium-browser", "google-chrome"))), None)
    if browser is None:
        pytest.skip("there is no Chromium or Chrome on the PATH")
    inspector = report.with_name(f"inspector-{width}.html")
    inspector.write_text(INSPECTOR.replace("WIDTH", str(width)))
    flags = "headless disable-gpu disable-quic no-first-run disable-background-networking"
    flags += " disable-component-update disable-sync allow-file-access-from-files dump-dom"
    flags += " no-sandbox" * (hasattr(os, "geteuid") and os.geteuid() == 0)
    command = [
        browser,
        *(f"--{flag}" for flag in flags.split()),
        f"--user-data-dir={tmp_path}",
        inspector.as_uri(),
    ]
    shown = subprocess.run(command, capture_output=True, text=True, timeout=120, check=True).stdout
    seen = json.loads(unquote(base64.b64decode(re.search(r"<body>([\w+/=]+)\s*</body>", shown)[1]).decode()))
    assert seen["title"] == HOSTILE and HOSTILE in seen["ranking"]
    assert seen["verdict"] == result.verdict and seen["code"] == result.code
    assert len(seen["pictures"]) == 4 and min(seen["pictures"]) > 0 and seen["overflow"] == 0


@pytest.mark.slow
def test_ctrl_c_gives_what_there_is(result, monkeypatch, request):
    if threading.current_thread() is not threading.main_thread():
        pytest.skip("only the main thread receives signals")
    # A process that a shell starts in the background ignores the signal.
    inherited = signal.signal(signal.SIGINT, signal.default_int_handler)
    request.addfinalizer(lambda: signal.signal(signal.SIGINT, inherited))
    take_step = Entrant.take_step

    def interrupted(entrant):
        take_step(entrant)
        if entrant.name == "kalman" and entrant.n_steps == 2:
            signal.raise_signal(signal.SIGINT)

    monkeypatch.setattr(Entrant, "take_step", interrupted)
    partial = design(steps=1000)
    assert partial.interrupted and partial.ranking == ["augmented", "kalman"]
    assert len(partial["kalman"].losses) <= 3 and partial.best.attack is None
    assert "interrupted" in partial.cautions[0] and "No fresh attack" in partial.cautions[0]
    assert signal.getsignal(signal.SIGINT) is signal.default_int_handler


def test_a_spent_budget_still_gives_a_filter(result, tmp_path, capsys):
    partial = design(budget=1e-6, progress=True)
    assert partial.ranking == ["kalman"] and "budget" in partial.failures["augmented"]
    assert "budget" in partial.cautions[0] and "scouting" in capsys.readouterr().err
    partial.report(tmp_path / "short.html")
    assert partial.cautions[0] in (tmp_path / "short.html").read_text("utf-8")


@pytest.mark.slow
def test_the_command_designs_on_a_log_and_its_winner_filters_another(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "model.py").write_text(MODEL)
    ts = np.arange(400) / 5
    level = 1.5 * (1 - np.exp(-ts))
    ys = level + np.random.default_rng(0).normal(0, 0.3, len(ts))
    pd.DataFrame({"time": ts, "gauge": ys, "true": level}).to_csv("log.csv", index=False)
    command = ["design", "model.py", "--log", "log.csv", "--reference", r"<b>$\x$=true", "--steps", "2"]
    assert main([*command, "--report", "r.html", "--out", "best.npz", "--drop", *OTHERS, "--no-cache"]) == 0
    table = capsys.readouterr().out
    assert "\nUse augmented" in table
    assert len(texts_of_pictures((tmp_path / "r.html").read_text("utf-8"))) == 3

    filtering = ["filter", "model.py", "log.csv", "--tuned", "best.npz", "--no-cache"]
    assert main([*filtering, "--plot", "estimate.png"]) == 0
    filter = jrobust.load_tuned("best.npz", runpy.run_path("model.py")["plant"]).filter
    found = jrobust.estimate(filter, jrobust.Samples(ts, ys), x0=[0], P0=0.01)
    assert f"inflow {found.x[-1, 1]:.6g}" in capsys.readouterr().out
    assert found.x[-1, 1] == pytest.approx(1.5, abs=0.1)
    mean, worst = map(float, re.search(r"^augmented +(\S+) +(\S+)", table, re.MULTILINE).groups())
    squares = (np.asarray(found.x)[:, 0] - level) ** 2
    assert mean == pytest.approx(np.trapezoid(squares[280:], ts[280:]) / np.ptp(ts[280:]), rel=1e-3)
    stretches = [np.trapezoid(part := squares[k : k + 16]) / (len(part) - 1) for k in range(280, 400, 15)]
    assert worst == pytest.approx(max(stretches), rel=1e-3)

    assert main([*filtering, "--filter", "kalman"]) == 1
    assert main([*command, "--report", "log.csv", "--no-cache"]) == 1
    errors = capsys.readouterr().err
    assert "leave out --filter" in errors and "must not be overwritten" in errors


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"drop": ["kalmann"]}, "the candidates are kalman"),
        ({"drop": ["kalman", "augmented", *OTHERS]}, "leaves no candidate"),
        ({"add": {"kalman": jrobust.ExtendedKalmanFilter(PLANT, 1, 1)}}, "candidates already"),
        ({"add": [1]}, "dict from names to filters"),
        ({"budget": 0}, "`budget` must be positive"),
        ({"Q": 0}, "no scale to tune from"),
        ({"R": [1, 2]}, "`R` must be a scalar"),
        ({"ranges": {"leak": (0, 1)}}, "the plant's params are"),
        ({"budgett": 1}, "Unknown keyword"),
    ],
)
def test_bad_requests_are_refused_before_any_work(changes, message):
    with pytest.raises((ValueError, TypeError), match=message):
        design(**changes)


def test_when_every_candidate_fails_the_error_has_the_reasons():
    wider = jrobust.ExtendedKalmanFilter(jrobust.Plant(lambda t, x, u, p: -x, lambda t, x, u, p: x, 2), 1, 1)
    with pytest.raises(jrobust.EstimationError, match="wide: .* 2 outputs"):
        design(drop=["kalman", "augmented", *OTHERS], add={"wide": wider})
