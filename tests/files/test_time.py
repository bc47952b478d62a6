"""The time that the model sees."""

from decimal import Decimal
from types import SimpleNamespace

import pandas as pd
import pytest

from jrobust._files.log import LogError, LogWarning, read_log

pytestmark = pytest.mark.filterwarnings("error::jrobust._files.errors.LogWarning")

PLANT = SimpleNamespace(output_names=("y1",), input_names=())


@pytest.fixture
def read(tmp_path):
    def read(header, stamps, **options):
        path = tmp_path / "log.tsv"
        path.write_text(f"{header}\ty1\n" + "".join(f"{stamp}\t1\n" for stamp in stamps), encoding="utf-8")
        return read_log(path, PLANT, **options)

    return read


@pytest.mark.parametrize(
    ("header", "stamps", "options", "ts"),
    [
        ("t", ["-1", "12.5"], {}, [-1, 12.5]),
        ("t", ["10.1", "10.3"], {"origin": "first"}, [0, 0.2]),
        ("t", ["10.1", "10.3"], {"origin": 10.1}, [0, 0.2]),
        ("Time (ms)", ["9", "1100"], {}, [0.009, 1.1]),
        ("time_ms", ["9", "1100"], {}, [0.009, 1.1]),
        ("TimeUS", ["9", "1100"], {}, [9e-6, 0.0011]),
        ("t [µs]", ["9", "1100"], {}, [9e-6, 0.0011]),
        ("t/min", ["1", "2"], {}, [60, 120]),
        ("t (min)", ["1", "2"], {"time_unit": "s"}, [1, 2]),
        ("millis", ["1", "2"], {"time": "millis"}, [0.001, 0.002]),
        ("uptime_ms", ["1", "2"], {"time": "uptime_ms"}, [0.001, 0.002]),
        ("time (UTC)", ["1700000000.1", "1700000000.100000001"], {}, [0, 1e-9]),
        ("time", ["1700000000,1", "1700000000,3"], {}, [0, 0.2]),
        ("stamp", ["1700000000123456789", "1700000000123456790"], {}, [0, 1e-9]),
        ("time (ms)", ["1700000000123", "1.700000000223e12"], {}, [0, 0.1]),
        ("time", ["1700000001", "1700000002"], {"origin": 0}, [1700000001, 1700000002]),
        ("time", ["1700000001"], {"origin": "2023-11-14T23:13:20+01:00"}, [1]),
        ("date", ["45352.5", "45352.75"], {"time_unit": "d"}, [0, 21600]),
        ("time", ["2024-02-28 23:59:59", "2024-02-29T00:00:00.000000001"], {}, [0, 1.000000001]),
        ("time", ["2024-03-31T01:59:00+01:00", "2024-03-31T03:00:00+02:00"], {}, [0, 60]),
        ("time", ["2024-03-31 01:59", "2024-03-31 03:00"], {"timezone": "Europe/Berlin"}, [0, 60]),
        ("time", ["2024-10-27 02:59", "2024-10-27 02:00"], {"timezone": "Europe/Berlin"}, [0, 60]),
        ("time", ["2023-11-14 22:13:21 UTC"], {"origin": 1700000000}, [1]),
        ("time", ["12/01/2024 23:59:59,5", "13/01/2024"], {}, [0, 0.5]),
        ("time", ["1/12/2024 11:59:59 PM", "1/13/2024 12:00:01 AM"], {}, [0, 2]),
        ("date", ["01.02.2024", "02.02.2024"], {}, [0, 86400]),
        ("date", ["01/02/2024", "02/02/2024"], {"dayfirst": True}, [0, 86400]),
        ("date", ["01/02/24", "02/02/24"], {"dayfirst": False}, [0, 31 * 86400]),
        ("time", ["31-Jan-2024 10:00:00", "31-Jan-2024 10:00:00.25"], {}, [0, 0.25]),
        ("time", ["9:59:59.5", "10:00:00"], {}, [0, 0.5]),
        ("time", ["20240131235959", "20240201000000"], {"date_format": "%Y%m%d%H%M%S"}, [0, 1]),
        ("Date\tTime", ["2024-01-01\t10:00:00", "2024-01-02\t10:00:01"], {}, [0, 86401]),
        ("Tag\tUhr", ["1.1.2024\t23:59:59", "2.1.2024\t00:00:00"], {"time": ("Tag", "Uhr")}, [0, 1]),
        ("date\tt", ["anything\t3", "\t4"], {}, [3, 4]),
    ],
)
def test_times_are_exact(read, header, stamps, options, ts):
    assert read(header, stamps, **options).ts.tolist() == ts


@pytest.mark.parametrize(
    ("header", "stamps", "options", "message"),
    [
        ("t (ticks)", ["1"], {}, "line 2.*'ticks'.*`time_unit`"),
        ("t (10 ms)", ["1"], {}, "line 2.*`time_unit`"),
        ("t", ["20240131235959"], {}, "too large"),
        ("date", ["45352"], {}, "serial"),
        ("time", ["45352.4166666667"], {}, "serial"),
        ("time", ["01/02/2024", "02/02/2024"], {}, "line 2.*`dayfirst`"),
        ("time", ["13/01/2024", "01/14/2024"], {}, "line 3.*not a date"),
        ("time", ["01/02/03"], {}, "line 2.*`date_format`"),
        ("time", ["12:30", "12:31"], {}, "line 2.*`date_format`"),
        ("time", ["2024-01-01", "now"], {}, "line 3.*not a date"),
        ("time", ["2024-01-01", "9999-01-01"], {}, "line 3.*not a date"),
        ("time", ["2024-01-01", ""], {}, "line 3.*time is missing"),
        ("time", ["2024-01-01 10:00Z", "2024-01-01 11:00"], {}, "line 3.*time zone"),
        ("time", ["23:59:59", "00:00:00"], {}, "line 3.*goes back"),
        ("time", ["2024-03-31 02:30"], {"timezone": "Europe/Berlin"}, "line 2.*clocks change"),
        ("time", ["2024-03-31 02:30"], {"timezone": "Europe/Atlantis"}, "not a time zone"),
        ("time", ["2024-01-01 10:00"], {"origin": "2024-01-01T09:00Z"}, "`timezone`"),
        ("time", ["2024-01-01 10:00"], {"origin": "soon"}, "`origin`"),
        ("time", ["1700000000"], {"origin": 1700000000000}, "years away"),
    ],
)
def test_doubtful_times_are_refused(read, header, stamps, options, message):
    with pytest.raises(LogError, match=message):
        read(header, stamps, **options)


def test_a_unit_taken_from_the_size_of_the_numbers_is_reported(read):
    with pytest.warns(LogWarning, match="Unix time in ms"):
        assert read("t", ["1700000000000", "1700000000005"]).ts.tolist() == [0, 0.005]
    with pytest.warns(LogWarning, match="serial date"):
        assert read("t", ["45352.5"]).ts.tolist() == [45352.5]


@pytest.mark.parametrize("as_saved", [lambda origin: origin, str])
@pytest.mark.parametrize(
    ("earlier", "later", "origin"),
    [
        ("1700000000123456789", "1700000002123456790", Decimal("1700000000.123456789")),
        ("2024-01-01 10:00:00.5", "2024-01-01 10:00:02.500000001", pd.Timestamp("2024-01-01 10:00:00.5")),
        ("2024-01-01T10:00+01:00", "2024-01-01T09:00:02.000000001Z", pd.Timestamp("2024-01-01T09:00Z")),
        ("0.5", "2.000000001", 0),
    ],
)
def test_a_second_log_continues_the_first(read, earlier, later, origin, as_saved):
    first = read("t", [earlier])
    assert first.origin == origin
    assert read("t", [later], origin=as_saved(first.origin)).ts.tolist() == [2.000000001]
