"""Repeated times, long format, several files and variances."""

from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from jrobust._files.log import LogError, LogWarning, read_log
from jrobust._files.writing import write_estimate

pytestmark = pytest.mark.filterwarnings("error::jrobust._files.errors.LogWarning")

NAN = np.nan


def plant(outputs=("a", "b"), inputs=()):
    return SimpleNamespace(output_names=outputs, input_names=inputs, state_names=("x",))


@pytest.fixture
def save(tmp_path):
    def save(**contents):
        for name, content in contents.items():
            (tmp_path / f"{name}.csv").write_text(content)
        return [tmp_path / f"{name}.csv" for name in contents]

    return save


def table(log):
    return np.column_stack([part for part in (log.ts, log.ys, log.us) if part is not None])


@pytest.mark.parametrize(
    ("repeats", "rows"),
    [
        ("merge", [[0, 1, 10, 7], [0.1, 2, 20, 8]]),
        ("first", [[0, 1, NAN, 7], [0.1, 2, NAN, 8]]),
        ("last", [[0, NAN, 10, 7], [0.1, NAN, 20, 8]]),
        ("keep", [[0, 1, NAN, 7], [0, NAN, 10, 7], [0.1, 2, NAN, 8], [0.1, NAN, 20, 8]]),
    ],
)
def test_rows_of_one_instant(save, repeats, rows):
    paths = save(log="time,a,b,u\n0.0,1,,7\n0.0,,10,\n0.1,2,,8\n0.1,,20,8\n")
    log = read_log(paths, plant(inputs=("u",)), repeats=repeats)
    assert_array_equal(table(log), rows)
    assert_array_equal(log.stamps.astype(float), log.ts)


def test_repeats_are_refused_unless_they_can_be_resolved(save):
    paths = save(log="time,a,b\n0,1,\n0,2,10\n")
    for repeats, message in [
        (None, "line 3.*`repeats`"),
        ("merge", "line 3, column 'a'.*differs"),
        ("mean", "one of"),
    ]:
        with pytest.raises(LogError, match=message):
            read_log(paths, plant(), repeats=repeats)


LONG = {
    "by time": ("time,sensor,value\n0.0,a,1\n0.0,b,10\n0.1,a,2\n0.1,c,on\n0.2,b,20\n", ("a", "b")),
    "by sensor": ("log\nname;reading;t\nB;10;0\nB;20;0,2\nA;1;0\nA;2;0,1\n", ("a", "b")),
    "more columns": ("t,site,tag,value,unit\n0,x,a,1,m\n0,x,b,10,V\n0.1,x,a,2,m\n0.2,x,b,20,V\n", ("a", "b")),
    "numbered": ("t,anchor,range\n0,105,1\n0,107,10\n0.1,105,2\n0.2,107,20\n", ("range_105", "range_107")),
    "several values": ("t,type,x,y\n0,acc,1,5\n0,gyr,5,10\n0.1,acc,2,5\n0.2,gyr,5,20\n", ("acc_x", "gyr_y")),
}


@pytest.mark.parametrize(("content", "names"), LONG.values(), ids=LONG)
def test_long_format_is_pivoted(save, content, names):
    log = read_log(save(log=content)[0], plant(names))
    assert_array_equal(table(log), [[0, 1, 10], [0.1, 2, NAN], [0.2, NAN, 20]])


def test_long_format_with_an_ordinary_column_units_and_variances(save):
    paths = save(log="t,u,sensor,value,var,unit\n0,7,a,1,0.5,mm\n0,7,b,10,4,m\n1,8,a,2,0.25,mm\n")
    with pytest.warns(LogWarning, match="in mm"):
        log = read_log(paths, plant(inputs=("u",)), variances=["var", "var"])
    assert_array_equal(np.c_[table(log), log.R], [[0, 1, 10, 7, 0.5, 4], [1, 2, NAN, 8, 0.25, NAN]])
    with pytest.raises(LogError, match="no column matches 'c'.*'a', 'b'"):
        read_log(paths, plant(("a", "c")))
    with pytest.raises(LogError, match="no column matches 'y1'"):
        read_log(save(wide="t,y,k\n0,5,1\n1,6,2\n"), plant(("y1",)))


def test_a_damaged_row_of_a_long_log_is_reported(save):
    with pytest.raises(LogError, match="line 4, column 't'.*time is missing"):
        read_log(save(log="t,sensor,value\n0,a,1\n0,b,2\n,a,3\n"), plant())
    with pytest.warns(LogWarning, match="rows of 'a.' are not used"):
        read_log(save(log="t,sensor,value\n0,a,1\n0,b,2\n1,a.,3\n"), plant())


def test_merging_agrees_with_pandas():
    rng = np.random.default_rng(0)
    for _ in range(10):
        frames = [
            pd.DataFrame({"t": np.append(0, np.unique(rng.integers(1, 30, 12))) / 8}).assign(
                **{name: lambda frame: rng.normal(size=len(frame))}
            )
            for name in "abu"
        ]
        expected = pd.concat([frame.set_index("t") for frame in frames], axis=1).sort_index()
        expected["u"] = expected["u"].ffill()
        long = pd.concat(frame.melt("t") for frame in frames).sort_values("t")
        for source in (frames, long):
            assert_array_equal(table(read_log(source, plant(inputs=("u",)))), expected.reset_index())


def test_files_count_from_the_earliest_row_whatever_their_clocks(save):
    paths = save(
        one="time,a\n2023-11-14T22:13:20.5Z,1\n2023-11-14T22:13:21Z,2\n",
        two="clock,b\n1700000000250,10\n1700000001000,20\n",
    )
    log = read_log([paths[0], (paths[1], {"time": "clock", "time_unit": "ms"})], plant())
    assert_array_equal(table(log), [[0, NAN, 10], [0.25, 1, NAN], [0.75, 2, 20]])
    assert log.origin == pd.Timestamp("2023-11-14T22:13:20.25Z")


def test_clocks_that_do_not_agree_are_reported(save):
    paths = save(one="t,a\n0,1\n1,2\n", two="t,b\n500,1\n501,2\n", three="t,b\n1700000000,1\n")
    with pytest.warns(LogWarning, match="one.csv ends.*two.csv starts"):
        read_log(paths[:2], plant())
    with pytest.raises(LogError, match="one.csv.*years away"):
        read_log(paths[::2], plant())
    assert read_log([paths[0], (paths[1], {"origin": "first"})], plant()).ts.tolist() == [0, 1]


def test_a_file_lends_its_name_to_its_columns(save):
    paths = save(a="t,value\n0,1\n", gps="t,x\n0,2\n", odo="t,x\n0,3\n")
    assert read_log(paths, plant(("a", "gps_x", "x")), outputs={"x": "odo.x"}).ys.tolist() == [[1, 2, 3]]
    with pytest.raises(LogError, match="gps.csv and .*odo.csv both have 'x'"):
        read_log(paths, plant(("a", "x")))
    with pytest.raises(LogError, match="odo.csv.*no column matches any"):
        read_log(paths, plant(("a", "gps_x")))


def test_files_without_headers_are_told_apart_by_their_names(save):
    log = read_log(save(one="0,5\n", two="0,6,7\n"), plant(), time=0, outputs=["one.1", "two.2"])
    assert log.ys.tolist() == [[5, 7]]


def test_a_reference_may_be_named_twice(save):
    assert read_log(save(log="t,a,b\n0,1,2\n"), plant(("a",)), reference=["b", "b"]).reference.tolist() == [
        [2, 2]
    ]


def test_the_parts_of_a_recording_are_joined_and_none_is_overwritten(save):
    paths = save(late="t (ms),a\n200,3\n", early="t (ms),a\n0,1\n100,2\n")
    log = read_log(paths, plant(("a",)))
    assert (log.ys.tolist(), log.stamps.tolist()) == ([[1], [2], [3]], ["0", "100", "200"])
    estimate = SimpleNamespace(ts=log.ts, x=log.ys, P=log.ys[:, None])
    with pytest.raises((OSError, ValueError), match="same file"):
        write_estimate(paths[1], estimate, plant(), log=log)


def test_instants_that_differ_by_rounding_are_one():
    frames = [
        pd.DataFrame({"t": [0, 0.3], "a": 1}),
        pd.DataFrame({"t": [0, 0.1 + 0.2, 0.1 + 0.2], "b": [1, 2, 3]}),
    ]
    assert_array_equal(
        table(read_log(frames, plant(), repeats="keep")), [[0, 1, 1], [0.3, 1, 2], [0.3, NAN, 3]]
    )


@pytest.mark.parametrize(
    ("hold", "us"), [("forward", [4, 4, 4, 8, 8]), ("backward", [4, 4, 8, 8, 8]), ("linear", [4, 4, 5, 8, 8])]
)
def test_an_input_is_held_over_the_rows_of_other_sensors(save, hold, us):
    paths = save(sensor="t,a\n0,1\n2,1\n6,1\n", drive="t,u\n1,4\n5,8\n")
    with pytest.warns(LogWarning, match="input 'u' only at t = 1"):
        log = read_log(paths, plant(("a",), ("u",)))
    assert_array_equal(log.samples(hold=hold).us[:, 0], us)


def test_variances_follow_the_scale_of_their_outputs(save):
    paths = save(log="t,a,b,a_var\n0,1,5,4\n1,,6,-1\n")
    log = read_log(paths, plant(), variances={"a": "a_var", "b": 0.5}, scale={"a": 0.1, "b": 3})
    assert_allclose(log.R, [[0.04, 0.5], [NAN, 0.5]])
    for variances, message in [
        ({"a": "a_var"}, "each of the outputs"),
        ({"a": "a_var", "b": 0}, "positive number"),
        (["a_var", "a_var"], "line 3, column 'a_var'.*not a positive variance"),
    ]:
        with pytest.raises(LogError, match=message):
            read_log(paths, plant(), variances=variances)
    with pytest.raises(ValueError, match="Signal"):
        log.signal()
