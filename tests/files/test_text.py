"""Text files as people save them, and as they break."""

from types import SimpleNamespace

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from jrobust._files.log import LogError, LogWarning, read_log
from jrobust._model.records import Samples, Signal

pytestmark = pytest.mark.filterwarnings("error::jrobust._files.errors.LogWarning")

HEADER = "t,angle,höhe,force\n"
ROWS = "0.5,1.25,,1\n0.75,-2.5,0.1,2\n1.5,,3e-4,3\n"
CLEAN = HEADER + ROWS


def plant(outputs=("angle", "höhe"), inputs=("force",)):
    return SimpleNamespace(output_names=outputs, input_names=inputs)


@pytest.fixture
def read(tmp_path):
    def read(content, model=None, **options):
        path = tmp_path / "log.csv"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return read_log(path, model or plant(), **options)

    return read


SAME_AS_CLEAN = {
    "clean": CLEAN,
    **{name: CLEAN.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252")},
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "no final line end": CLEAN.strip(),
    "tabs": CLEAN.replace(",", "\t"),
    "decimal commas": CLEAN.replace(",", ";").replace(".", ","),
    "quoted decimal commas": HEADER + '"0,5","1,25",,1\n"0,75","-2,5","0,1",2\n"1,5",,3e-4,3\n',
    "aligned": "#  t (s)  angle [rad]  höhe  force\n" + ROWS.replace(",,", ",NaN,").replace(",", "   "),
    "header spelling": " Time [s], ANGLE (rad) ,Ho\u0308he / m,Force (N)\n" + ROWS,
    "header as comment": "# " + CLEAN,
    "title": 'Rig "B, run 3\nRate,200\n\n# t, angle, höhe, force\n' + CLEAN,
    "sep line": "sep=;\n" + CLEAN.replace(",", ";"),
    "row of units": HEADER + "ms,rad,m,N\n500,1.25,,1\n750,-2.5,0.1,2\n1500,,3e-4,3\n",
    "empty rows": HEADER + "\n,,,\n" + ROWS.replace("\n", "\n  \n") + ",,,\n",
    "NA cells": CLEAN.replace(",,", ",#N/A,", 1).replace(",,", ", na ,"),
    "typographic minus": CLEAN.replace("-2.5", "−2.5"),
    "rows end with a delimiter": HEADER + ROWS.replace("\n", ",\n"),
    "header ends with a delimiter": HEADER.replace("\n", ",\n") + ROWS,
    "unused columns": "#,force,note,höhe,angle,t,note\n"
    '#1,1,"two\nlines",,1.25,0.5,5" nail\n#2,2,inf,0.1,-2.5,0.75,"1,5"\n#3,3,\0,3e-4,,1.5,\n',
}


@pytest.mark.parametrize("content", SAME_AS_CLEAN.values(), ids=SAME_AS_CLEAN)
def test_a_file_as_people_save_it_reads_like_a_clean_one(read, content):
    log = read(content)
    assert_array_equal(log.ts, [0.5, 0.75, 1.5])
    assert_array_equal(log.ys, [[1.25, np.nan], [-2.5, 0.1], [np.nan, 3e-4]])
    assert_array_equal(log.us, [[1], [2], [3]])


REFUSED = {
    "text": (CLEAN + "2,oops,1,1\n", "line 5, column 'angle': 'oops' is not a number"),
    "physical line": ("title\r\n\r\n" + CLEAN + "\n2,1,1_0,1\n", "line 8, column 'höhe'.*not a number"),
    "after a cell of two lines": (
        't,angle,höhe,force,n\n0,1,1,1,"a\nb"\n1,x,1,1,\n',
        "line 4, column 'angle'",
    ),
    "infinity": (CLEAN + "2,1e999,1,1\n", "line 5, column 'angle'.*not finite"),
    "missing input": (CLEAN + "2,1,1,\n", "line 5, column 'force'.*input is missing"),
    "missing time": (CLEAN + ",1,1,1\n", "line 5, column 't'.*time is missing"),
    "first row of NA": (HEADER + "NA,NA,NA,NA\n" + ROWS, "line 2, column 't'.*time is missing"),
    "only a note": ("t,angle,höhe,force,n\n0,1,1,1,\n,,,,stop\n", "line 3, column 't'.*time is missing"),
    "repeated time": (CLEAN + "1.5,1,1,1\n", "line 5, column 't'.*repeats '1.5' on line 4"),
    "backward time": (CLEAN + "1,1,1,1\n", "line 5, column 't'.*goes back"),
    "short row": (CLEAN + "2,1\n3,1,1,1\n", "line 5, column 'höhe'.*2 cell"),
    "long row": (CLEAN + "2,1,5,1,1\n", "line 5, column 5.*5 cell"),
    "long first row": (HEADER + "0,1,5,1,1\n" + ROWS, "line 2, column 5"),
    "value after the last delimiter": (HEADER + "0,1,1,1,\n1,1,5,1,1\n", "line 3, column 5"),
    "cut value": (HEADER + "0,1,1,1.125\n1,1,1,1.250\n2,1,1,1.375\n3,1,1,1.5", "line 5, column 'force'.*cut"),
    "cut before the point": (HEADER + "0,1,1,11.1\n1,1,1,11.2\n2,1,1,11.3\n3,1,1,1", "line 5.*cut"),
    "stray quotes": ('t,angle,höhe,force,n\n0,1,1,1,"\n1,1,1,1,\n2,1,1,1,"\n', "line 2, column 5.*quote"),
    "two logs joined": (CLEAN + CLEAN, "line 5, column 't'"),
    "data above the header": ("0,1,1,1\n" + CLEAN, "line 1.*header is below"),
    "no header": (ROWS, "line 1.*no header"),
    "missing column": ("title\nt,angel,höhe,force\n" + ROWS, "line 2.*matches 'angle'.*'angel'.*`outputs`"),
    "no time column": (CLEAN.replace("t,", "k,", 1), "line 1.*the time.*`time`"),
    "two columns match": ("t,angle,Angle (deg),höhe,force\n0,1,2,3,4\n", "line 1: columns 2 .* and 3"),
    "two times": ("t,time,angle,höhe,force\n0,1,2,3,4\n", "line 1: columns 1 .* and 2 .*the time"),
    "mixed marks": ("t;angle;höhe;force\n0.5;2,615;1;1\n", "line 2, column 'angle'.*`decimal`"),
    "thousands or decimals": ("t;angle;höhe;force\n1;1.234;1;1\n", "line 2, column 'angle'.*thousands"),
    "two units": (HEADER.replace("t,", "t (s),") + "ms,,,\n" + ROWS, "'s or ms'.*`time_unit`"),
    "no rows": (HEADER, "no rows"),
    "empty": ("", "empty"),
    "workbook": (b"PK\x03\x04\x00", "Save it as CSV"),
    "cut UTF-16": (CLEAN.encode("utf-16")[:-1], "line 4.*not valid utf-16"),
}


@pytest.mark.parametrize(("content", "message"), REFUSED.values(), ids=REFUSED)
def test_what_is_broken_is_refused_with_its_place(read, content, message):
    with pytest.raises(LogError, match=r"log\.csv.*" + message):
        read(content)


@pytest.mark.parametrize(("decimal", "expected"), [(",", [1.234, 1500]), (".", [1234, 1.5])])
def test_the_decimal_option_settles_thousands(read, decimal, expected):
    assert_array_equal(read("t;angle;höhe;force\n1;1,234;1.500;1\n", decimal=decimal).ys, [expected])


def test_another_code_page_is_asked_for(read):
    content, model = "t,угол\n0,1\n".encode("cp1251"), plant(("угол",), ())
    with pytest.raises(LogError, match="`encoding`"):
        read(content, model)
    log = read(content, model, encoding="cp1251")
    assert (log.ys.tolist(), log.us, log.reference) == ([[1]], None, None)


@pytest.mark.parametrize("outputs", [["b", "A (m)"], {"höhe": "a", "angle": "b"}])
def test_options_name_the_columns(read, outputs):
    content = "k:angle:a (m):b:u:truth\n7:1:2:3:4:\n8:1:2:3:4:5\n"
    log = read(content, time="k", outputs=outputs, inputs="u", reference=["truth", "b"], delimiter=":")
    assert (log.ts[0], log.ys[0].tolist(), log.us[0].tolist()) == (7, [3, 2], [4])
    assert_array_equal(log.reference, [[np.nan, 3], [5, 3]])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"outputs": ["angle"]}, "names 1 column"),
        ({"outputs": {"angel": "angle"}}, "no 'angel'"),
        ({"outputs": ["angle", "force"]}, "both"),
        ({"time": "t (ms)"}, "no column matches"),
        ({"scale": {"angel": 2}}, "'angel'"),
        ({"encoding": "klingon"}, "not an encoding"),
    ],
)
def test_mistaken_options_are_refused(read, options, message):
    with pytest.raises(LogError, match=message):
        read(CLEAN, **options)


def test_names_that_differ_only_in_case_keep_their_columns(read):
    log = read("V,T (K),v,t\n1,2,3,4\n", plant(("T", "v"), ("V",)))
    assert (log.ts.tolist(), log.ys.tolist(), log.us.tolist()) == ([4], [[2, 3]], [[1]])
    with pytest.raises(LogError, match="no column matches 'V'"):
        read("v,t\n1,2\n", plant(("v",), ("V",)))


@pytest.mark.parametrize("header", ["angle (deg)", "angle [°]", "angle_deg", "angle (mrad)"])
def test_a_unit_that_is_not_si_warns_until_it_is_scaled(read, header):
    content, model = f"t,{header}\n0,90\n", plant(("angle",), ())
    with pytest.warns(LogWarning, match="unconverted"):
        assert read(content, model).ys == 90
    assert read(content, model, scale={"angle": np.pi / 180}).ys == np.pi / 2
    with pytest.raises(LogError, match="is in rad"):
        read(content, plant(("angle (rad)",), ()))


def test_a_declared_angle_is_refused_in_degrees(read):
    model = plant()
    model.angle_outputs = (0,)
    with pytest.raises(LogError, match="radians.*`scale`"):
        read(CLEAN.replace("angle", "angle (deg)"), model)


def test_a_repeated_header_does_not_hide_the_rows_above_it(read):
    with pytest.raises(LogError, match="line 3"):
        read("t,a\nJan 30 2024,1\nt,a\nJan 31 2024,2\n", plant(("a",), ()))


def test_sentinels_become_gaps(read):
    log = read(HEADER + "0,-9999.0,1,1\n1,2,ERR,1\n2,inf,3,1\n", missing=[-9999, "err", "inf"])
    assert_array_equal(log.ys, [[np.nan, 1], [2, np.nan], [np.nan, 3]])
    commas = "t;angle;höhe;force\n0;-999,9;1,5;1\n1;2,5;-999,90;1\n"
    for missing in ("-999,9", -999.9, np.float32(-999.9), np.array([-999.9])):
        assert_array_equal(read(commas, missing=missing).ys, [[np.nan, 1.5], [2.5, np.nan]])


def test_skipped_comments_and_empty_columns_are_reported(read):
    with pytest.warns(LogWarning, match="line 5: skipped a comment"):
        assert len(read(CLEAN + "# paused\n2,1,1,1\n").ts) == 4
    with pytest.warns(LogWarning, match="line 5: skipped a comment"):
        assert len(read(CLEAN + "# paused, cooled, oiled, resumed\n2,1,1,1\n").ts) == 4
    assert len(read("run," + HEADER + "# 1,0,1,1,1\n#N/A,1,1,1,1\n").ts) == 2
    assert len(read("run t angle höhe force\na 0 1 1 1\n#2 1 1 1 1\nc 2 1 1 1\n").ts) == 3
    with pytest.warns(LogWarning, match="'höhe'.*no values"):
        read(HEADER + "0,1,,1\n")


def test_a_log_becomes_a_record(read):
    log = read(CLEAN)
    for record, kind in [(log.samples(), Samples), (log.signal(), Signal)]:
        assert type(record) is kind
        for name in ("ts", "ys", "us"):
            assert_array_equal(getattr(record, name), getattr(log, name))


def test_the_robot_log_agrees_with_numpy(data_folder):
    path = data_folder / "labyrinth_uwb.csv"
    model = plant(tuple(f"range_{i}" for i in (105, 107, 108, 109)), ("wheel_a", "wheel_b"))
    log = read_log(path, model, reference=["x_true", "y_true"])
    table = np.column_stack([log.ts, log.us, log.ys, log.reference])
    assert_array_equal(table, np.genfromtxt(path, delimiter=",", skip_header=1))
