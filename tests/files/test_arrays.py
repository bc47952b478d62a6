"""NumPy files, MATLAB files and frames."""

from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal
from scipy.io import savemat

from jrobust._files.log import LogError, read_log

PLANT = SimpleNamespace(output_names=("y1", "y2"), input_names=("u1",))
TS, YS, US = np.array([1.0, 1.5, 3.0]), np.array([[1, np.nan], [2, 5], [3, 6]]), np.array([7, 8, 9])
VECTORS = {"t": TS, "y1": YS[:, 0], "y2": YS[:, 1], "u1": US}
DATES = pd.to_datetime(
    ["2024-03-31 00:59:59", "2024-03-31 00:59:59.5", "2024-03-31 01:00:01"], format="ISO8601"
)


def assert_is_the_log(log, ts=TS):
    for found, expected in [(log.ts, ts), (log.ys, YS), (log.us, US[:, None].astype(float))]:
        assert_array_equal(found, expected, strict=True)


def save(path, variables):
    savemat(path, variables) if path.suffix == ".mat" else np.savez(path, **variables)
    return path


@pytest.mark.parametrize("name", ["log.npz", "log.mat"])
@pytest.mark.parametrize(
    "variables",
    [
        VECTORS,
        VECTORS | {"Ts": 0.5, "T": 3, "notes": np.array([{"a": 1}, "b"], dtype=object), "gain": np.eye(2)},
        {"time_ms": 1000 * TS[:, None], "y": YS, "U1": US[None]},
        {"t": TS, "y": YS.T, "u1": US},
        {"rig": np.rec.fromarrays(list(VECTORS.values()), names=list(VECTORS))},
    ],
    ids=["vectors", "clutter", "matrix", "matrix of rows", "records"],
)
def test_arrays_are_matched_by_name(tmp_path, name, variables):
    assert_is_the_log(read_log(save(tmp_path / name, variables), PLANT))


def test_a_struct_is_opened_and_two_need_a_choice(tmp_path):
    assert_is_the_log(read_log(save(tmp_path / "one.mat", {"rig": VECTORS}), PLANT))
    path = save(tmp_path / "two.mat", {"rig": VECTORS, "sim": {"y1": np.zeros(3)}})
    with pytest.raises(LogError, match="'rig.y1'.*'sim.y1'"):
        read_log(path, PLANT)
    assert_is_the_log(read_log(path, PLANT, outputs={"y1": "rig.y1"}))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"y2": YS[:2, 1]}, "column 'y2'.*2 rows"),
        ({"y2": YS[:, 0] + 1j}, "column 'y2'.*not real"),
        ({"y2": YS[:, 0].astype(object)}, "pickled"),
        ({"u1": YS[::-1, 1]}, "row 3, column 'u1'.*missing"),
        ({"t": np.array([1, 3, 2], np.uint8)}, "row 3, column 't'.*goes back.*row 2"),
    ],
)
def test_broken_arrays_are_refused(tmp_path, change, message):
    with pytest.raises(LogError, match="log.npz.*" + message):
        read_log(save(tmp_path / "log.npz", VECTORS | change), PLANT)


@pytest.mark.parametrize("name", ["log.npz", "log.mat"])
def test_a_cut_file_is_refused(tmp_path, name):
    path = save(tmp_path / name, VECTORS)
    path.write_bytes(path.read_bytes()[:-20])
    with pytest.raises(LogError, match="not a readable"):
        read_log(path, PLANT)


def test_matlab_v73_is_named(tmp_path):
    (tmp_path / "log.mat").write_bytes(b"MATLAB 7.3 MAT-file".ljust(124) + b"\x00\x02IM" + bytes(400))
    with pytest.raises(LogError, match="v7.3.*'-v7'"):
        read_log(tmp_path / "log.mat", PLANT)


@pytest.mark.parametrize(
    "change",
    [
        lambda frame: frame,
        lambda frame: frame.set_index("t"),
        lambda frame: frame.set_index("t", drop=False),
        lambda frame: frame.set_index("t").rename_axis(None),
        lambda frame: frame.drop(columns="t").set_index(pd.to_timedelta(TS, unit="s")),
        lambda frame: frame.convert_dtypes(),
        lambda frame: frame.astype(object),
        lambda frame: frame.astype("string"),
        lambda frame: frame.reindex([0, 9, 1, 2]),
    ],
)
def test_frames(change):
    assert_is_the_log(read_log(change(pd.DataFrame(VECTORS)), PLANT))


@pytest.mark.parametrize(
    "index",
    [
        DATES,
        DATES.as_unit("ms").rename("when"),
        DATES.tz_localize("UTC").tz_convert("Europe/Berlin"),
        pd.Index(DATES.as_unit("ns").asi8 + 1, name="stamp"),
        pd.Index(DATES.to_pydatetime(), dtype=object, name="time"),
    ],
)
def test_dates_in_a_frame_count_from_the_first_row(index):
    assert_is_the_log(read_log(pd.DataFrame(VECTORS).drop(columns="t").set_index(index), PLANT), TS - 1)


def test_a_frame_needs_one_evident_time():
    frame = pd.DataFrame(VECTORS)
    with pytest.raises(LogError, match="no column matches the time"):
        read_log(frame.drop(columns="t"), PLANT)
    with pytest.raises(LogError, match="'t'.*'index'.*match the time"):
        read_log(frame.set_index(DATES), PLANT)
    with pytest.raises(LogError, match="DataFrame, row 2, column 't'.*missing"):
        read_log(frame.assign(t=[DATES[0], pd.NaT, DATES[2]]), PLANT)


def test_a_sentinel_stored_in_single_precision_is_a_gap(tmp_path):
    variables = VECTORS | {"y2": np.array([-999.9, 5, 6], np.float32)}
    for source in (save(tmp_path / "log.npz", variables), pd.DataFrame(variables)):
        assert_is_the_log(read_log(source, PLANT, missing=-999.9))
