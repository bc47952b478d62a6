"""Binary and compressed files, each written by the library that people use for it."""

import gzip
import pickle
import sys
import zipfile
from datetime import date, time
from types import SimpleNamespace

import h5py
import matio
import numpy as np
import openpyxl
import pandas as pd
import pyarrow as pa
import pytest
import xlwt
from numpy.testing import assert_array_equal
from pyarrow import parquet
from scipy.io import loadmat, savemat

from jrobust._files.log import LogError, read_log

pytestmark = pytest.mark.filterwarnings("error::jrobust._files.errors.LogWarning")

NAN = np.nan
TS = np.array([0, 0.5, 2])
YS = np.array([[1 / 4, NAN], [1.234, 5], [-3e-9, 6]])
FRAME = pd.DataFrame({"t": TS, "a": YS[:, 0], "b": YS[:, 1], "note": ["x", "", "z"]})
DATED = FRAME.drop(columns="t").set_index(pd.Timestamp("2024-05-01") + pd.to_timedelta(TS, unit="s"))


def plant(outputs=("a", "b"), inputs=()):
    return SimpleNamespace(output_names=outputs, input_names=inputs)


def assert_is_the_log(path, **options):
    log = read_log(path, plant(), **options)
    assert_array_equal(np.c_[log.ts, log.ys], np.c_[TS, YS])


WRITERS = {
    **{f"csv.{suffix}": pd.DataFrame.to_csv for suffix in ("gz", "bz2", "xz", "zip", "tar.gz")},
    "csv.zst": lambda frame, path: path.write_bytes(
        pa.compress(frame.to_csv().encode(), "zstd", asbytes=True)
    ),
    "xlsx": pd.DataFrame.to_excel,
    "parquet": pd.DataFrame.to_parquet,
    "feather": pd.DataFrame.to_feather,
    "h5": lambda frame, path: frame.to_hdf(path, key="run"),
    "table.h5": lambda frame, path: frame.to_hdf(path, key="rig/run", format="table", data_columns=["b"]),
}


@pytest.mark.parametrize("suffix", WRITERS)
@pytest.mark.parametrize("frame", [FRAME, FRAME.set_index("t"), DATED], ids=["column", "index", "dates"])
def test_a_frame_as_pandas_saves_it(tmp_path, suffix, frame):
    WRITERS[suffix](frame, tmp_path / f"log.{suffix}")
    assert_is_the_log((tmp_path / f"log.{suffix}").rename(tmp_path / "misnamed.csv"))


@pytest.mark.parametrize("suffix", WRITERS)
def test_a_cut_file_is_refused(tmp_path, suffix):
    path = tmp_path / f"log.{suffix}"
    WRITERS[suffix](FRAME, path)
    path.write_bytes(path.read_bytes()[: path.stat().st_size // 2])
    with pytest.raises(LogError, match=f"log.{suffix}: this is not a readable"):
        read_log(path, plant())


@pytest.mark.parametrize(("suffix", "module"), [("parquet", "pyarrow"), ("h5", "h5py")])
def test_a_missing_library_names_the_extra(tmp_path, monkeypatch, suffix, module):
    WRITERS[suffix](FRAME, tmp_path / "log")
    monkeypatch.setitem(sys.modules, module, None)
    monkeypatch.delitem(sys.modules, "jrobust._files.formats.hdf5", raising=False)
    with pytest.raises(LogError, match=r"jrobust\[logs\]"):
        read_log(tmp_path / "log", plant())


@pytest.mark.parametrize(
    ("content", "kind"),
    [
        (np.random.default_rng(0).bytes(3000), "a binary file"),
        (np.arange(500, dtype=np.int16).tobytes(), "a binary file"),
        (np.random.default_rng(0).normal(size=500).tobytes(), "a binary file"),
        (gzip.compress(np.arange(500.0).tobytes()), "a binary file"),
        (b"TDSm\x0e\0\0\0t,a,b\n", "TDMS"),
        (pickle.dumps(FRAME), "pickle"),
        (FRAME.to_json(orient="records", lines=True).encode(), "JSON"),
    ],
    ids=["random", "integers", "floats", "compressed", "tdms", "pickle", "json"],
)
def test_other_formats_are_named(tmp_path, content, kind):
    (tmp_path / "log.dat").write_bytes(content)
    with pytest.raises(LogError, match=f"log.dat: this is .*{kind}"):
        read_log(tmp_path / "log.dat", plant())


def test_an_archive_of_several_files_lists_them(tmp_path):
    with zipfile.ZipFile(tmp_path / "logs.zip", "w") as archive:
        for name in ("one.csv", "two.csv", "__MACOSX/._one.csv"):
            archive.writestr(name, FRAME.to_csv())
    with pytest.raises(LogError, match="2 files .'one.csv', 'two.csv'"):
        read_log(tmp_path / "logs.zip", plant())


def test_running_out_of_memory_names_the_file(tmp_path):
    with h5py.File(tmp_path / "huge.h5", "w") as file:
        for name in "tab":
            file.create_dataset(name, (2**56,), float, chunks=(1024,))
    with pytest.raises(MemoryError, match="huge.h5: there is not enough memory"):
        read_log(tmp_path / "huge.h5", plant())


def test_a_workbook_as_people_lay_it_out(tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["Notes: a and b were calibrated"])
    book.active.append(["a", 1.02])
    book.create_sheet("empty")
    sheet = book.create_sheet("run")
    sheet["A1"] = 'Rig "B",\nrun 3'
    sheet.append([None, "Date", "Time", "A", "B"])
    sheet.append([None, None, None, "m", "V"])
    for clock, (a, b) in zip([time(0, 0), time(0, 0, 0, 500000), time(0, 0, 2)], YS):
        sheet.append(
            [None, date(2024, 5, 1), clock, a, "#N/A" if np.isnan(b) else f"{b:.1f}".replace(".", ",")]
        )
    sheet["XFD5"] = "stray"
    sheet["H5000"].number_format = "0.0"
    book.save(tmp_path / "log.xlsx")
    assert_is_the_log(tmp_path / "log.xlsx", decimal=",")
    sheet["D6"] = "#DIV/0!"
    book.save(tmp_path / "log.xlsx")
    with pytest.raises(LogError, match="sheet 'run', row 6, column 'A'.*not a number"):
        read_log(tmp_path / "log.xlsx", plant(), decimal=",")


def test_sheets_are_merged_or_chosen(tmp_path):
    with pd.ExcelWriter(tmp_path / "sensors.xlsx") as writer:
        FRAME[["t", "a"]].to_excel(writer, sheet_name="left")
        FRAME[["t", "b"]].dropna().to_excel(writer, sheet_name="right")
    assert_is_the_log(tmp_path / "sensors.xlsx")
    with pd.ExcelWriter(tmp_path / "runs.xlsx") as writer:
        FRAME.assign(a=0).to_excel(writer, sheet_name="one")
        FRAME.to_excel(writer, sheet_name="two")
    for sheet in ("two", 1):
        assert_is_the_log(tmp_path / "runs.xlsx", sheet=sheet)
    for sheet in (None, "three"):
        with pytest.raises(LogError, match="`sheet`"):
            read_log(tmp_path / "runs.xlsx", plant(), sheet=sheet)


def test_an_old_workbook(tmp_path):
    book = xlwt.Workbook()
    sheet = book.add_sheet("run")
    for (i, j), cell in np.ndenumerate(np.array([["t", "a", "b"], *np.c_[TS, YS].tolist()], object)):
        sheet.write(i + 2, j, None if cell != cell else cell)
    book.save(tmp_path / "log.xls")
    assert_is_the_log(tmp_path / "log.xls")


def test_parquet_with_lists_and_structs(tmp_path):
    stamps = [{"sec": 1700000000 + int(t), "nanosec": int(t % 1 * 1e9)} for t in TS]
    parquet.write_table(pa.table({"stamp": stamps, "y": YS.tolist()}), tmp_path / "log.parquet")
    assert_is_the_log(tmp_path / "log.parquet", outputs="y")


def test_hdf5_groups_have_their_own_times_and_units(tmp_path):
    with h5py.File(tmp_path / "log.h5", "w", userblock_size=512) as file:
        file["left/time"] = 1000 * TS
        file["left/time"].attrs["units"] = "ms"
        file["left/raw/a"] = YS[:, :1]
        file["right"] = np.rec.fromarrays([TS[1:], YS[1:, 1]], names="t,b")
        file["left/loop"] = file["left"]
        file.create_dataset("camera", (2**20, 2**20, 3), np.uint8, chunks=(8, 8, 3))
    assert_is_the_log(tmp_path / "log.h5")
    assert_is_the_log(tmp_path / "log.h5", outputs={"a": "/left/raw/a"})


def test_hdf5_without_times_tells_its_rate(tmp_path):
    with h5py.File(tmp_path / "log.h5", "w") as file:
        file["counts"] = np.array([[2, -1], [4, 6]], np.int16)
        file["counts"].attrs.update(columns=["a", "b"], scale_factor=0.5, _FillValue=-1, fs=4.0)
    with pytest.raises(LogError, match="`rate`.*fs = 4.0"):
        read_log(tmp_path / "log.h5", plant())
    log = read_log(tmp_path / "log.h5", plant(), rate=4)
    assert_array_equal(np.c_[log.ts, log.ys], [[0, 1, NAN], [0.25, 2, 3]])


def structs(*entries):
    array = np.empty((1, len(entries)), [(field, object) for field in entries[0]])
    for i, entry in enumerate(entries):
        for field, value in entry.items():
            array[field][0, i] = np.array([value]) if isinstance(value, str) else np.atleast_2d(value)
    return array


A, B = YS.T
MATLAB = {
    "vectors": ({"t": TS, "a": A, "b": B}, {}),
    "matrix": ({"t": TS, "y": YS}, {"outputs": "y"}),
    "bare matrix": ({"data": np.c_[TS, YS]}, {"time": 0, "outputs": [1, 2]}),
    "scope": (
        {
            "ScopeData": structs(
                {
                    "time": TS,
                    "signals": structs(
                        {"values": A, "dimensions": 1, "label": "a"},
                        {"values": B, "dimensions": 1, "label": "b"},
                    ),
                    "blockName": "m/Scope",
                }
            )
        },
        {},
    ),
    "scope of a vector": (
        {"out": structs({"time": TS, "signals": structs({"values": YS, "label": "y"})})},
        {"outputs": "y"},
    ),
    "axes": (
        {
            "rec": structs(
                {
                    "X": structs({"Name": "", "Data": 1000 * TS, "Unit": "ms"}),
                    "Y": structs({"Name": "a", "Data": A}, {"Name": "b", "Data": B}),
                }
            )
        },
        {},
    ),
    "signals with their own times": (
        {"s": structs({"name": "a", "time": TS, "data": A}, {"name": "b", "time": TS[1:], "data": B[1:]})},
        {},
    ),
    "a sample in each entry": (
        {"log": structs(*({"t": t, "imu": structs({"y": y})} for t, y in zip(TS, YS)))},
        {"outputs": "y"},
    ),
    "runs": (
        {"runs": structs({"t": TS + 1, "y": 0 * YS}, {"t": TS, "y": YS})},
        {"outputs": "runs(2).y"},
    ),
}


@pytest.mark.parametrize("save", [savemat, matio.save_to_mat], ids=["v7", "v7.3"])
@pytest.mark.parametrize(("variables", "options"), MATLAB.values(), ids=MATLAB)
def test_matlab(tmp_path, save, variables, options):
    save(str(tmp_path / "log.mat"), variables)
    assert_is_the_log(tmp_path / "log.mat", **options)


@pytest.mark.parametrize("version", ["v7", "v7.3"])
@pytest.mark.parametrize("frame", [FRAME, DATED.rename_axis("Time")], ids=["table", "timetable"])
def test_matlab_tables(tmp_path, version, frame):
    matio.save_to_mat(str(tmp_path / "log.mat"), {"T": frame.drop(columns="note")}, version=version)
    assert_is_the_log(tmp_path / "log.mat")
    (tmp_path / "log.mat.gz").write_bytes(gzip.compress((tmp_path / "log.mat").read_bytes()))
    assert_is_the_log(tmp_path / "log.mat.gz")


@pytest.mark.parametrize(
    "labels", [("y[0]", "y[1]"), ("y_1", "y_2"), ("y.x", "y.y"), ("y(1) [m]", "y(2) [m]")]
)
def test_numbered_columns_are_a_matrix_too(tmp_path, labels):
    pd.DataFrame({labels[1]: B, labels[0]: A / 2, "t": TS}).to_csv(tmp_path / "log.csv")
    assert_is_the_log(tmp_path / "log.csv", outputs="y", scale={"y": 2, "b": 1})
    with pytest.raises(LogError, match="names 2 column.*has 3"):
        read_log(tmp_path / "log.csv", plant(("a", "b", "c")), outputs="y")


def test_the_imu_trial_agrees_with_scipy(data_folder):
    path = data_folder / "broad" / "02_undisturbed_slow_rotation_B.mat"
    trial = loadmat(path)
    imu = plant(("ax", "ay", "az", "mx", "my", "mz"), ("p", "q", "r"))
    names = {"outputs": ["imu_acc", "imu_mag"], "inputs": "imu_gyr", "reference": "opt_quat"}
    with pytest.raises(LogError, match="`rate`.*sampling_rate = 285.7"):
        read_log(path, imu, **names)
    log = read_log(path, imu, rate=trial["sampling_rate"], **names)
    expected = np.hstack([trial[name] for name in ("imu_acc", "imu_mag", "imu_gyr", "opt_quat")])
    assert_array_equal(np.c_[log.ys, log.us, log.reference], expected)
    assert log.ts[2000] == pytest.approx(7)
