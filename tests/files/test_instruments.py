"""Text as instruments write it: preambles, extra header rows, optional columns and doubtful times."""

import re
from types import SimpleNamespace

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from jrobust._files.log import LogError, LogWarning, read_log

pytestmark = pytest.mark.filterwarnings("error::jrobust._files.errors.LogWarning")

NAN = np.nan
LABVIEW = (
    "LabVIEW Measurement\t\nWriter_Version\t2\nSeparator\tTab\nDate\t2021/07/08\nTime\t11:59:39.849\n"
    "***End_of_Header***\t\n\t\n"
)
BLOCK = (
    "Channels\t2\t\t\nSamples\t2\t2\t\nDate\t2021/07/08\t2021/07/08\t\nTime\t11:59:39.8\t11:59:39.8\t\n"
    "Y_Unit_Label\tVolts\tg\t\nX_Dimension\tTime\tTime\t\nX0\t0.0E+0\t0.0E+0\t\nDelta_X\t0.100000\t0.100000\t\n"
    "***End_of_Header***\t\t\t\nX_Value\ty\tb\tComment\n"
)


@pytest.fixture
def read(tmp_path):
    def read(content, names=("y",), **options):
        path = tmp_path / "log.dat"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return read_log(path, SimpleNamespace(output_names=names, input_names=()), **options)

    return read


SAME = {
    "no comments": (LABVIEW + "X_Value\ty\tComment\n0.000000\t1.5\n0.100000\t1.6\n", {}),
    "settings for each channel": (LABVIEW + BLOCK + "0.0\t1.5\t1\tok\n0.1\t1.6\t1\tok\n", {}),
    "one comment": (LABVIEW + BLOCK + "0.0\t1.5\t1\tfirst run\n0.1\t1.6\t1\n", {}),
    "empty time column": (LABVIEW + BLOCK + "\t1.5\t1\n\t1.6\t1\n", {}),
    "the same with commas": ((LABVIEW + BLOCK + "\t1.5\t1\n\t1.6\t1\n").replace(".", ","), {}),
    "a time for each channel": ("X_Value\tb\tX_Value\ty\n5\t2\t0.0\t1.5\n6\t2\t0.1\t1.6\n", {}),
    "optional text": ("t,y,operator\n0,1.5\n0.1,1.6,left\n", {}),
    "start and increment": ("X,y,Start,Increment,\nSequence,Volt,-2.2,1e-1,\n22,1.5,\n23,1.6,\n", {}),
    "the same in the first row": ("X,y,Start,Increment\nSequence,V,,\n0,1.5,0,0.1\n1,1.6,,\n", {}),
    "the same in the header": ("y,t0 =0, tInc = 1e-1,\n1.5,,\n1.6,,\n", {}),
    "notes below the header": ("t,y\n***Start***\nrig,left\n***End***\n0,1.5\n0.1,1.6\n", {}),
    "the same above": ("Start: 0 ms\nIncrement = 100 ms\ny\n1.5\n1.6\n", {}),
    "an axis in seconds": ("x-axis,1\nX,y\nSecond,Volt\n0,1.5\n0.1,1.6\n", {}),
    "descriptions, types and units": (
        "t,y\nclock,left gauge\nuint32,float64\n[ms],[m]\n--,--\n0,1.5\n100,1.6\n",
        {},
    ),
    "units in a comment": ("# t, y\n# ms, m\n0, 1.5\n100, 1.6\n", {}),
    "unit of time above": ("Time unit,ms\nt,y\n0,1.5\n100,1.6\n", {}),
    "unnamed index": (",y\n2024-05-01 10:00:00.0,1.5\n2024-05-01 10:00:00.1,1.6\n", {}),
    "durations": ("t,y\n0 days 00:00:00,1.5\n0 days 00:00:00.100000,1.6\n", {}),
    "zeros after the end": ("t,y\n0,1.5\n0.1,1.6\n" + "\0" * 5000, {}),
    "rate": ("n,y\n7,1.5\n8,1.6\n\n", {"rate": 10}),
    "rate and units": ("y,b\nm,V\n1.5,1\n1.6,1\n,\n", {"rate": 10}),
    "no header": ("0,1.5\n0.1,1.6\n", {"time": 0, "outputs": [1]}),
    "no header, but a title": ("Rig 3\n\nok;1,5;0\nok;1,6;0,1\n", {"time": 2, "outputs": 1}),
    "no header and no time": ("# gauge\n1.5\n1.6\n", {"rate": 10, "outputs": "0"}),
    "no header, aligned": ("  0.0   1.5\n  0.1   1.6\n", {"time": 0, "outputs": 1}),
    "settings beside the rows": ("Length,2,,0,1.5,\nUnit,s,,0.1,1.6,\n", {"time": 3, "outputs": 4}),
    "positions under a header": ("run 3\nclock,gauge\nms,m\n0,1.5\n100,1.6\n", {"time": 0, "outputs": 1}),
}


@pytest.mark.parametrize(("content", "options"), SAME.values(), ids=SAME)
def test_every_layout_gives_the_same_rows(read, content, options):
    log = read(content, **options)
    assert_allclose(log.ts, [0, 0.1], rtol=0, atol=1e-15)
    assert_array_equal(log.ys, [[1.5], [1.6]])


def test_four_header_rows(read):
    heading = '"TOA5","site","CR1000","1"\n"TIMESTAMP","RECORD","y"\n"TS","RN","m"\n"","","Avg"\n'
    rows = '"2024-05-01 10:00:00",0,1.5\n"2024-05-01 10:00:01",1,"NAN"\n'
    log = read(heading + rows)
    assert_array_equal(np.c_[log.ts, log.ys], [[0, 1.5], [1, NAN]])
    with pytest.warns(LogWarning, match="in Deg C"):
        read(heading.replace('"m"', '"Deg C"') + rows)


def test_a_preamble_before_each_block(read):
    content = LABVIEW + BLOCK + "0\t1\t5\n0.1\t2\t6\n\t\n" + BLOCK.replace("39.8", "40.0") + "0.2\t3\t7\n"
    with pytest.warns(LogWarning, match="line 21: skipped a repeated header"):
        assert read(content).ys.tolist() == [[1], [2], [3]]
    with pytest.raises(LogError, match="line 30"), pytest.warns(LogWarning):
        read("\tb\ty".join(content.rsplit("\ty\tb", 1)))
    with pytest.warns(LogWarning, match="'b'.*in g"):
        read(LABVIEW + BLOCK + "0\t1\t5\n", ("b",))


def test_channels_with_their_own_times_and_lengths(read):
    log = read("X_Value\ty\tX_Value\tb\n0.0\t1\t0.0\t5\n0.1\t2\t0.2\t6\n0.2\t3\t\t\n", ("y", "b"))
    assert_array_equal(np.c_[log.ts, log.ys], [[0, 1, 5], [0.1, 2, NAN], [0.2, 3, 6]])


REFUSED = {
    "a lost cell": ("t,y,b\n0,1,5\n1,6\n2,3,7\n", {}, "line 3.*2 cell"),
    "a lost cell in the first row": ("t,y,b\n0,5\n1,2,6\n2,3,7\n", {}, "line 2.*2 cell"),
    "a lost cell before a comment": ("t,y,b,Comment\n0,1,5\n1,6\n2,3,7\n", {}, "line 3.*2 cell"),
    "a name of two words": ("t left y b\n0 1 2\n1 2 3\n", {}, "line 2.*3 cell"),
    "two increments": (BLOCK.replace("0.100000\t\n", "0.2\t\n") + "\t1\t2\n", {}, "time is missing.*`rate`"),
    "a count with no increment": ("X,y\nSequence,V\n0,1\n", {}, "`rate`"),
    "a stated rate": ("Sample rate: 200 Hz\ny\n1\n", {}, "`rate`.*Sample rate = 200"),
    "a bad first row": ("y,b\nERR,1\n2,1\n", {"rate": 1}, "line 2.*not a number"),
    "no header": ("2024-05-01 10:00,1.5,ok\n2024-05-01 10:01,1.6,ok\n", {}, "line 1.*no header.*position"),
    "a footer": ("t,y\n0,1\nEnd of data\n", {}, "line 3.*not data"),
    "no such position": ("0,1\n1,2\n", {"time": 0, "outputs": 2}, "no column matches '2'"),
    "rate and time": ("t,y\n0,1\n", {"rate": 1, "time": "t"}, "not both"),
    "no rate": ("y\n1\n", {"rate": 0}, "positive"),
    "the same time twice": ("s,ms,y\n1,1500,1\n", {"time": ("s", "ms")}, "not a fraction"),
    "a fraction with no unit": ("sec,part,y\n1,5,1\n", {"time": ("sec", "part")}, "`time_unit`"),
    "more than a day": ("d,t,y\n2024-05-01,123501,1\n", {"time": ("d", "t")}, "within a day"),
}


@pytest.mark.parametrize(("content", "options", "message"), REFUSED.values(), ids=REFUSED)
def test_what_could_be_misread_is_refused(read, content, options, message):
    with pytest.raises(LogError, match=message):
        read(content, **options)


@pytest.mark.parametrize(
    ("content", "options", "message", "ts"),
    [
        ("t,y,b\n0,1\n1,2,5\n2,3\n", {}, "line 2.*'b'.*optional", [0, 1, 2]),
        ("t,y\n1258,1\n1259,1\n1300,1\n1301,1\n", {}, "digits of a clock", [1258, 1259, 1300, 1301]),
        ("t,y\n5,1\n5,2\n", {"rate": 2}, "own time is ignored", [0, 0.5]),
        ("y\n1\n\n3\n\n", {"rate": 2}, "line 3.*empty row", [0, 0.5, 1]),
        ("NaN,1\n1,2\n", {"time": 0, "outputs": 1}, "line 1.*skipped as a title", [1]),
        ("0,1\n0.5,2\n", {"time": 0, "outputs": 1}, "line 1.*read as data", [0, 0.5]),
        ("Date,Time,y\n2024-05-01,10,1\n2024-05-01,20,2\n2024-05-02,30,3\n", {}, "midnight", [0, 10, 86420]),
    ],
)
def test_a_reading_that_could_be_wrong_is_reported(read, content, options, message, ts):
    with pytest.warns(LogWarning, match=message):
        assert read(content, **options).ts.tolist() == ts


def stamped(header, stamps):
    return f"{header},y\n" + "".join(f"{stamp},1\n" for stamp in stamps)


@pytest.mark.parametrize(
    ("header", "stamps", "options", "ts"),
    [
        (
            "sec,nanosec",
            ["1700000000,100000000", "1700000001,200000000"],
            {"time": ("sec", "nanosec")},
            [0, 1.1],
        ),
        ("sec,nanosec", ["1700000000,999999999", "1700000001,0"], {"time": ("nanosec", "sec")}, [0, 1e-9]),
        ("header.stamp.sec,header.stamp.nanosec", ["5,0", "5,500000000"], {}, [5, 5.5]),
        ("stamp_secs,stamp_nsecs", ["5,0", "5,500000000"], {}, [5, 5.5]),
        ("a,b", ["5,0", "5,500"], {"time": ("a", "b"), "time_unit": "ms"}, [5, 5.5]),
        ("week,tow", ["2300,604799.5", "2301,0.5"], {"time": ("week", "tow")}, [0, 1]),
        ("Date,Time", ["2024-05-01,10", "2024-05-02,30"], {"time": ("Date", "Time")}, [0, 86420]),
        ("Date,Time", ["2024-05-01,86399", "2024-05-02,1"], {}, [0, 2]),
        ("Date,Time", ["20240501,23:59:59", "20240502,00:00:01"], {}, [0, 2]),
        ("Date,Time", ["2024-05-01,10", "2024-05-01,20"], {}, [10, 20]),
        ("Date,Time", [f"2024-05-0{1 + k // 6},{k}" for k in range(12)], {}, list(range(12))),
        ("clock,ms", ["10:00:00,900", "10:00:01,100"], {"time": ("clock", "ms")}, [0, 0.2]),
        (
            "a,b,c",
            ["2024,366,23", "2025,1,1"],
            {"time": ("a", "b", "c"), "date_format": "%Y %j %H"},
            [0, 7200],
        ),
    ],
)
def test_a_time_in_several_columns(read, header, stamps, options, ts):
    assert read(stamped(header, stamps), **options).ts.tolist() == ts


@pytest.mark.parametrize(
    ("header", "start", "step"),
    [
        ("timestamp", 150000000, 4000),
        ("timestamp", 30000000, 4000),
        ("t", 1500000000, 20000),
        ("stamp", 512, 10),
        ("t", 30000000, 3600),
        ("t", 1500000000, 500),
        ("t", 0, 100),
    ],
)
def test_a_counter_of_small_units_is_not_taken_for_seconds_in_silence(read, header, start, step):
    content = stamped(header, range(start, start + 3 * step, step))
    with pytest.warns(LogWarning, match=f"{step} s apart.*`time_unit`"):
        read(content)
    assert_allclose(np.diff(read(content, time_unit="us").ts), step / 1e6)


@pytest.mark.parametrize(
    ("header", "stamps"),
    [
        ("t", [0, 1, 2, 5, 10, 20, 50, 100]),
        ("time", [0, 600, 1200]),
        ("time", range(12340, 12460)),
        ("timestamp", [1700000000, 1700000010, 1700000020]),
        ("timestamp", [1700000000, 1700003601, 1700007200]),
        ("t (s)", [123558, 123559, 123600]),
    ],
)
def test_plausible_seconds_pass_in_silence(read, header, stamps):
    assert_array_equal(np.diff(read(stamped(header, stamps)).ts), np.diff(stamps))


@pytest.mark.parametrize(
    ("header", "stamps", "step"),
    [
        ("datetime", ["2024013122", "2024013123", "2024020100"], 3600),
        ("date", ["20240228", "20240229", "20240301"], 86400),
        ("t", ["202401312359", "202402010000"], 60),
        ("t", ["20240131235959.5", "20240201000000.0"], 0.5),
        ("t", ["20240131235959900", "20240201000000150"], 0.25),
        ("time", ["123558.00", "123559.00", "123600.00"], 1),
        ("time", ["95959", "95959.5", "100000"], 0.5),
        ("time", ["123540", "123550", "123600"], 10),
        ("date,time", ["2024-05-01,235959", "2024-05-02,000000", "2024-05-02,000001"], 1),
    ],
)
def test_packed_dates_are_unpacked_with_a_warning(read, header, stamps, step):
    with pytest.warns(LogWarning, match="is read as.*`date_format`"):
        assert set(np.diff(read(stamped(header, stamps)).ts)) == {step}


def test_milliseconds_give_themselves_away_by_their_jitter(read):
    with pytest.warns(LogWarning, match="10 s apart"):
        read(stamped("time", [10 * k + k // 7 for k in range(30)]))


def test_a_clock_that_was_set_during_the_log_is_reported(read):
    with pytest.warns(LogWarning, match="line 4.*jumps by 54"):
        read(stamped("time", ["1970-01-01 00:00:01", "1970-01-01 00:00:02", "2024-05-01 10:00:00"]))


@pytest.mark.parametrize(
    ("label", "unit"),
    [
        ("y/°", "°"),
        ("y/mA", "mA"),
        ("y/km/h", "km/h"),
        ("y/(mm/s)", "mm/s"),
        ("y_mA", "mA"),
        ("y °C", "°C"),
        ("y/%", "%"),
    ],
)
def test_a_unit_without_brackets_is_checked(read, label, unit):
    for options in ({}, {"outputs": label}):
        with pytest.warns(LogWarning, match=f"in {re.escape(unit)} and"):
            read(f"time/s,{label}\n0,90\n", **options)


def test_a_slash_may_also_join_a_path(read):
    log = read("t,imu/x,motor/A,motor/V,I,I/mA\n0,1,2,3,4,5\n", ("imu/x", "motor/A", "I"))
    assert log.ys.tolist() == [[1, 2, 4]]
    assert read("t,y/mA,y (A)\n0,1,2\n").ys.tolist() == [[2]]


def test_long_runs_of_padding_are_read(read):
    """A pattern that backtracked would not end within the life of the suite."""
    blanks = " " * 100_000
    content = f"Rig{blanks}({blanks[:9999]}3\n{'_-' * 50_000}\n{',' * 10_000}\n" + "\n" * 5000
    log = read(content + f"t,y{blanks}(m)\n{blanks}0,\t{blanks}1.5\n1{blanks},2\n")
    assert np.c_[log.ts, log.ys].tolist() == [[0, 1.5], [1, 2]]


def test_a_log_tells_what_was_understood(read):
    text = str(read("Time (ms),Y [m]\n0,1\n4,2\n8,3\n"))
    assert text.startswith("3 rows over 0.008 s, at 250 Hz\n")
    assert text.endswith("log.dat: time from 'Time (ms)' in ms, y from 'Y [m]'")
