"""Writing estimates."""

import csv
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal
from scipy.io import loadmat

import jrobust
from jrobust._files.log import read_log
from jrobust._files.writing import write_estimate

X = np.array([[1 / 3, 1e-300], [np.pi * 1e17, np.nan]])
P = np.array([[[2, 1], [1, 9]], [[0, 0], [0, 0.25]]])


def plant(*states):
    return SimpleNamespace(state_names=states or ("a", "b"), output_names=("y",), input_names=())


def estimate(ts=(0.1, 0.1 + 0.2), rejected=None):
    return SimpleNamespace(ts=np.asarray(ts), x=X, P=P, rejected=rejected)


def logged(tmp_path, header, stamps, **options):
    (tmp_path / "log.csv").write_text(f"{header};y\n" + "".join(f"{stamp};1\n" for stamp in stamps))
    return read_log(tmp_path / "log.csv", plant(), **options)


def load(path):
    if path.suffix == ".mat":
        return {name: value for name, value in loadmat(path, squeeze_me=True).items() if name[0] != "_"}
    if path.suffix == ".npz":
        with np.load(path) as archive:
            return dict(archive)
    with open(path, newline="") as file:
        names, *rows = csv.reader(file, delimiter="," if path.suffix == ".csv" else "\t")
    return dict(zip(names, np.array(rows).T))


@pytest.mark.parametrize("suffix", [".csv", ".tsv", ".npz", ".mat"])
def test_every_float_comes_back(tmp_path, suffix):
    path = tmp_path / f"out{suffix}"
    write_estimate(path, estimate(rejected=np.array([False, True])), plant("file", "b"))
    table = load(path)
    assert list(table) == ["t", "file", "b", "file_sqrt_P", "b_sqrt_P", "rejected"]
    expected = np.column_stack([[0.1, 0.1 + 0.2], X, [[np.sqrt(2), 3], [0, 0.5]], [0, 1]])
    assert_array_equal(np.column_stack(list(table.values())).astype(float), expected)


STAMPS = [
    ("stamp", ["1700000000123456789", "1700000000123456790"]),
    ("Time (ms)", ["5", "10"]),
    ("time", ["2024-01-01T10:00:00+01:00", "2024-01-01T10:00:00.000000001+01:00"]),
    ("date", ["31.01.2024 10:00", "01.02.2024 10:00"]),
]


@pytest.mark.parametrize(("header", "stamps"), [*STAMPS, ("t", ["1700000000.123456789", "1700000001.10"])])
def test_times_are_written_as_the_log_has_them(tmp_path, header, stamps):
    log = logged(tmp_path, header, stamps)
    write_estimate(tmp_path / "out.csv", estimate(log.ts), plant(), log=log)
    lines = (tmp_path / "out.csv").read_text().splitlines()
    assert [line.split(",")[0] for line in lines] == [header, *stamps]


@pytest.mark.parametrize("suffix", [".npz", ".mat"])
@pytest.mark.parametrize(("header", "stamps"), STAMPS)
def test_binary_output_reads_back_with_the_same_times(tmp_path, header, stamps, suffix):
    log = logged(tmp_path, header, stamps)
    write_estimate(tmp_path / f"out{suffix}", estimate(log.ts), plant(), log=log)
    again = read_log(tmp_path / f"out{suffix}", plant(), outputs="a")
    assert (again.ts.tolist(), again.origin) == (log.ts.tolist(), log.origin)


def test_binary_output_keeps_what_a_float_of_unix_time_loses(tmp_path):
    log = logged(tmp_path, "t", ["1700000000.123456789", "1700000000.123456790"])
    write_estimate(tmp_path / "out.npz", estimate(log.ts), plant(), log=log)
    table = load(tmp_path / "out.npz")
    assert (table["time_origin"], table["model_time"].tolist()) == ("1700000000.123456789", [0, 1e-9])


def test_dates_of_a_frame_are_written_in_iso_form(tmp_path):
    index = pd.date_range("2024-01-01 10:00", periods=2, freq="5ms", tz="Europe/Berlin")
    log = read_log(pd.DataFrame({"y": [1, 2]}, index), plant())
    write_estimate(tmp_path / "out.csv", estimate(log.ts), plant(), log=log)
    assert list(load(tmp_path / "out.csv")["time"]) == [
        "2024-01-01T09:00:00.000Z",
        "2024-01-01T09:00:00.005Z",
    ]


def test_part_of_a_log_in_single_precision_gets_its_own_times(tmp_path):
    log = logged(tmp_path, "t", ["100,5", "200,5", "300,5"], time_unit="ms")
    write_estimate(tmp_path / "out.csv", estimate(log.ts[1:].astype(np.float32)), plant(), log=log)
    assert list(load(tmp_path / "out.csv")["t (ms)"]) == ["200.5", "300.5"]


@pytest.mark.parametrize("name", ["=SUM(A1,B1)", "+v", "-v", "@v"])
def test_a_name_does_not_become_a_formula(tmp_path, name):
    write_estimate(tmp_path / "out.csv", estimate(), plant(name, "b"))
    assert list(load(tmp_path / "out.csv")) == ["t", f"'{name}", "b", f"'{name}_sqrt_P", "b_sqrt_P"]


def test_matlab_gets_valid_names(tmp_path):
    write_estimate(tmp_path / "out.mat", estimate(), plant("θ (rad)", "_2nd"))
    assert list(load(tmp_path / "out.mat"))[:3] == ["t", "theta_rad", "x2nd"]


def test_nothing_is_written_when_something_is_wrong(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    log = logged(tmp_path, "t", ["1", "2"])
    for name, ts, model, message in [
        ("log.csv", log.ts, plant(), "same file"),
        ("out.xlsx", log.ts, plant(), "end its name"),
        ("out.csv", log.ts + 1, plant(), "times that the log does not"),
        ("out.csv", log.ts, plant("a"), "shape"),
        ("out.csv", log.ts, plant("a", "a_sqrt_P"), "two columns"),
    ]:
        with pytest.raises((ValueError, OSError), match=message):
            write_estimate(name, estimate(ts), model, log=log)
    assert [path.read_text() for path in tmp_path.iterdir()] == ["t;y\n1;1\n2;1\n"]


def test_a_bank_of_attitude_filters_on_samples_of_one_instant(tmp_path, quick_compilation):
    rows = "0,0.1,1\n0,0.3,3\n1,0.2,1\n"
    (tmp_path / "log.csv").write_text("t,y1,var\n" + rows)
    body = jrobust.Plant(
        lambda t, x, u, p: 0 * x,
        lambda t, x, u, p: x[:1],
        5,
        state_names=["bias", "qw", "qx", "qy", "qz"],
        quaternions=[("qw", "qx", "qy", "qz")],
    )
    log = read_log(tmp_path / "log.csv", body, repeats="keep", variances="var")
    bank = jrobust.FilterBank([jrobust.ExtendedKalmanFilter(body, Q=Q, R=99) for Q in (0.1, 10)])
    found = jrobust.estimate(bank, log.samples(), x0=[0, 1, 0, 0, 0], P0=1)
    write_estimate(tmp_path / "out.csv", found, body, log=log)
    table = pd.read_csv(tmp_path / "out.csv")
    assert list(table)[6:] == [
        "bias_sqrt_P",
        "d_qx_sqrt_P",
        "d_qy_sqrt_P",
        "d_qz_sqrt_P",
        "weight_1",
        "weight_2",
    ]
    assert table["t"].tolist() == [0, 0, 1]
    # The prior and both readings, each weighted by its own variance.
    assert table["bias"][1] == pytest.approx((0.1 + 0.3 / 3) / (2 + 1 / 3))
    assert table["bias_sqrt_P"][1] == pytest.approx((2 + 1 / 3) ** -0.5)
    assert 0.5 < table["weight_1"][2] == pytest.approx(1 - table["weight_2"][2])
