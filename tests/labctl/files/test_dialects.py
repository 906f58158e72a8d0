"""Files as people save them, and files that are damaged."""

import bz2
import csv
import gzip
import io
import lzma
import re
import zipfile
from types import SimpleNamespace

import numpy as np
import polars as pl
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st
from polars.testing import assert_frame_equal

from labctl.core.errors import InputError
from labctl.files import ColumnMap, inspect, read
from labctl.files.tables import delimited, limits, streams, values
from labctl.files.tables.dates import read_dates
from labctl.files.tables.fields import Splitter
from labctl.files.tables.headings import Column, Unit
from labctl.files.tables.values import durations, numbers
from tests.labctl.files import samples
from tests.labctl.files.samples import START_UNIX_S, assert_is_the_test, rows, table, text, write
from tests.labctl.files.test_cyclers import TEXT_EXPORTS
from tests.labctl.files.test_spectra import EXPORTS
from tests.support import cli


def zipped(data):
    packed = io.BytesIO()
    with zipfile.ZipFile(packed, "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("data.csv", data)
    return packed.getvalue()


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    return tmp_path_factory.mktemp("dialects") / "data"


@settings(max_examples=40)
@given(
    columns=st.sampled_from([samples.BDF, samples.ARBIN, samples.NEWARE, samples.MACCOR]),
    separator=st.sampled_from(",;\t|"),
    decimal=st.sampled_from(".,"),
    end=st.sampled_from(["\n", "\r\n", "\r"]),
    quoting=st.sampled_from([csv.QUOTE_MINIMAL, csv.QUOTE_ALL]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "cp1252", "cp949"]),
    case=st.sampled_from([str, str.upper, str.lower, " {} ".format]),
    above=st.sampled_from([[], [["Cell 7, 25 °C"], []], [["Operator", "Kim"], ["Time", "noon"]]]),
    empty_rows=st.lists(st.integers(1, 100), max_size=3),
    seed=st.integers(0, 100),
    pack=st.sampled_from([bytes, gzip.compress, bz2.compress, lzma.compress, zipped]),
)
def test_a_table_reads_back_in_every_dialect(
    path, columns, separator, decimal, end, quoting, encoding, case, above, empty_rows, seed, pack
):
    names = np.random.default_rng(seed).permutation(list(columns))
    header, *cells = table({case(name): columns[name] for name in names}, rows())
    for at in empty_rows:
        cells.insert(at, [""] * len(header) if at % 2 else [])
    content = text([*above, header, *cells], separator, decimal, end, quoting)
    path.write_bytes(pack(content.encode(encoding, "replace")))
    assert_is_the_test(read(path))


SOUND = [
    *(
        (above + text(table(columns, rows(1, 600)), **dialect)).encode(encoding)
        for _, above, columns, dialect, encoding in TEXT_EXPORTS.values()
    ),
    *(content.encode(encoding) for _, content, encoding in EXPORTS.values()),
]
JUNK = st.binary(max_size=6) | st.sampled_from(
    [b'"', b"\n", b",", b"\t", b";", b"1e999", b"-1e29", b"nan", b"\0" * 50, b"9" * 400, b"-", b":"]
)


@settings(max_examples=80)
@given(
    sound=st.sampled_from(SOUND),
    edits=st.lists(st.tuples(st.floats(0, 1), st.integers(0, 200), JUNK), min_size=1, max_size=5),
    kept=st.just(1.0) | st.floats(0, 1),
)
@example(sound=SOUND[0], edits=[(0.0, 0, b"")], kept=0.0)
def test_damage_gives_a_sound_trace_or_a_clear_error(path, sound, edits, kept):
    data = bytearray(sound)
    for where, length, junk in edits:
        at = int(where * len(data))
        data[at : at + length] = junk
    path.write_bytes(data[: int(kept * len(data))])
    try:
        trace = read(path).trace
    except InputError as error:
        assert str(path) in str(error)
    else:
        assert trace is None or (np.diff(trace.time_s) >= 0).all()
        assert inspect(path).to_json()["summary"]["format"]


@given(where=st.floats(0, 1), junk=st.binary(min_size=1, max_size=20), kind=st.integers(0, 2))
def test_damaged_containers_give_a_trace_or_a_clear_error(path, where, junk, kind):
    cells = table(samples.BARE, rows(1))
    if kind == 0:
        samples.workbook(path, {"data": cells})
    elif kind == 1:
        pl.DataFrame(cells[1:], cells[0], orient="row").write_parquet(path)
    else:
        path.write_bytes(gzip.compress(text(cells).encode()))
    data = bytearray(path.read_bytes())
    data[int(where * len(data)) : int(where * len(data)) + len(junk)] = junk
    path.write_bytes(data)
    try:
        assert len(read(path).trace)
    except InputError as error:
        assert str(path) in str(error)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16"])
def test_a_file_of_many_blocks_reads_as_one(encoding, path, monkeypatch):
    monkeypatch.setattr(limits, "HEAD_BYTES", 1501)
    monkeypatch.setattr(streams, "_BLOCK_BYTES", 333)
    cells = table(samples.BDF, rows())
    cells[80][2] = f"{cells[80][2]} V".replace(".", ",")  # makes one block's column text
    path.write_bytes(text(cells, ";", ",", "\r\n").encode(encoding))
    assert_is_the_test(read(path))


@pytest.mark.parametrize("remark", ['"two\nlines"', '"open', '5" cell', '"a,""b"""'])
def test_quotes_in_a_remark_lose_no_row(remark, path):
    lines = text(table({"Remark": lambda r: "", **samples.BDF}, rows())).splitlines()
    lines[5], lines[9] = remark + lines[5], remark + lines[9]
    path.write_text("\n".join(lines), encoding="utf-8")
    assert_is_the_test(read(path))


@pytest.mark.parametrize(
    ("cells", "comma", "expected"),
    [
        (["500mA", "0.5 A", "−0.5", "(0.5)", "0.5-"], False, [0.5, 0.5, -0.5, -0.5, -0.5]),
        (["999.5", "1,000.5", "12,000"], False, [999.5, 1000.5, 12000]),
        (["999,5", "1.000,5", "1 000,5"], True, [999.5, 1000.5, 1000.5]),
        (["999", "1.000"], True, [999, 1000]),
        (["3.712", "3.713"], True, [3.712, 3.713]),
        (["3,712", "3,7"], False, [3.712, 3.7]),
        (["4.2 V", "about 3", "#N/A", "1"], False, [None, None, None, 1]),
    ],
)
def test_numbers_as_people_type_them(cells, comma, expected):
    assert numbers(pl.Series(cells), "current", Unit(), comma).to_list() == expected


def test_durations():
    spellings = ["26:03:04.5", "1d 02:03:04,5", "1.02:03:04.5", "26:03:04:500", "1:02:03:04.5"]
    assert [durations(pl.Series([cell]))[0] for cell in spellings] == [93784.5] * 5
    assert durations(pl.Series(["03:04.5", "12:01 AM", "'1:00:00 pm"])).to_list() == [
        184.5,
        60,
        46800,
    ]
    assert durations(pl.Series(["0:00:01:20", "0:00:01:500"])).to_list() == [1.02, 1.5]
    assert durations(pl.Series(["0:00:01:20"]), "Time(H:M:S:ms)").to_list() == [1.02]
    assert durations(pl.Series(["75:30"]), "Time (mm:ss)").to_list() == [4530]


@pytest.mark.parametrize("mark", ",.")
@pytest.mark.parametrize("volts", ["mV", "V"])
@pytest.mark.parametrize("rows_kept", [slice(None), slice(40, 56)])
def test_thousands_are_told_from_three_decimals(mark, volts, rows_kept, path):
    def spelt(number, decimals=0):
        marks = str.maketrans(",.", ",." if mark == "," else ".,")
        return f"{number:,.{decimals}f}".translate(marks)

    data = rows()[rows_kept]
    columns = {
        "Time (s)": lambda r: spelt(r.t),
        "Current (mA)": lambda r: spelt(1000 * r.i),
        f"Voltage ({volts})": lambda r: spelt(r.v, 3) if volts == "V" else spelt(1000 * r.v),
    }
    trace = read(write(path, data, columns, separator=";")).trace
    assert trace.time_s.tolist() == [row.t for row in data]
    assert trace.current_a.tolist() == [row.i for row in data]
    np.testing.assert_allclose(trace.voltage_v, [row.v for row in data], atol=6e-4)


MILLI = {"Time": lambda r: r.t / 60, "Current": lambda r: 1000 * r.i, "Voltage": "v"}


@pytest.mark.parametrize("names", [{}, {"time": "Laufzeit", "current": "Shunt"}])
def test_a_row_of_units_counts_below_an_empty_line_and_with_a_map(names, path):
    header, *cells = table(MILLI, rows())
    header = [names.get(name.lower(), name) for name in header]
    path.write_text(text([header, ["min", "mA", "V"], *cells], end="\n\n"), encoding="utf-8")
    assert_is_the_test(read(path, ColumnMap(**names)), labelled=False)


@pytest.mark.parametrize(
    "columns",
    [
        {"Time\n(min)": MILLI["Time"], "Current\n(mA)": MILLI["Current"], "Voltage\n(V)": "v"},
        {"时间(分)": MILLI["Time"], "电流(毫安)": MILLI["Current"], "电压(伏)": "v"},
        {"T": "celsius", "t": "t", "I": "i", "V": "v"},
        {"Time": "t", "Current": "i", "Voltage": lambda r: 1000 * r.v},
        MILLI | {"Time": "t", "Capacity (Ah)": "net_ah"},
    ],
)
def test_headings_and_the_units_that_they_leave_out(columns, path):
    assert_is_the_test(read(write(path, columns=columns)), labelled=False)


def test_row_names_without_a_heading_shift_no_column(path):
    cells = table({"n": lambda r: str(r.n), **samples.BARE}, rows())
    path.write_text(text([cells[0][1:], *cells[1:]], quoting=csv.QUOTE_NONNUMERIC), "utf-8")
    assert_is_the_test(read(path), labelled=False)


@pytest.mark.parametrize(
    "spelling",
    [
        "2024-03-14T22:30:00Z",
        "2024-03-15T07:30:00.000+09:00",
        "3/14/2024 10:30 PM",
        "14/03/24 22:30:00",
        "14.03.2024 22:30",
        "14-Mar-24 10:30:00 pm",
        "March 14, 2024 10:30:00 p.m.",
        "Thu, 14 Mar 2024 22:30:00 GMT",
        "2024. 3. 14. 오후 10:30:00",
        "2024년 3월 14일 22:30",
        "20240314_223000",
        "03.14.2024 22:30",
        "Thu Mar 14 22:30:00 2024",
    ],
)
def test_date_spellings(spelling):
    assert read_dates(pl.Series([spelling])).unix_s.tolist() == [START_UNIX_S]


@pytest.mark.parametrize(
    "clocks",
    [
        {"Timestamp": lambda r: START_UNIX_S + r.t},
        {"Unix Time / ms": lambda r: 1000 * (START_UNIX_S + r.t)},
        {"Time": lambda r: START_UNIX_S + r.t},
        {"Date": lambda r: 45365.9375 + r.t / 86400},
        {"Date": samples.dated("%d/%m/%Y"), "Time": samples.dated("%H:%M:%S")},
        {"Date": samples.dated("%m/%d/%Y"), "Time": samples.dated("%I:%M:%S %p")},
        {"Datum": samples.dated("%d.%m.%Y"), "Uhrzeit": samples.dated("%H:%M")},
        {
            "Date": samples.dated("%Y-%m-%d"),
            "Time": samples.dated("%H:%M:%S"),
            "Test Time": lambda r: r.t / 60,
        },
        {"Date": samples.dated("%y/%m/%d %H:%M:%S")},
        {"Timestamp": samples.dated("%Y%m%d%H%M%S")},
    ],
)
def test_a_test_timed_only_by_dates_runs_through_midnight(clocks, path):
    recording = read(write(path, columns=clocks | {"Current (A)": "i", "Voltage (V)": "v"}))
    assert_is_the_test(recording, labelled=False)
    assert recording.started_unix_s == START_UNIX_S


def test_rows_within_one_minute_are_spread_over_it(path):
    data = [row for row in rows(1, 10) if row.step == 2][2:-3]
    columns = {"Date": samples.dated("%m/%d/%Y %H:%M"), "Current (A)": "i", "Voltage (V)": "v"}
    recording = read(write(path, data, columns))
    np.testing.assert_allclose(np.diff(recording.trace.time_s), 10)
    assert recording.started_unix_s == START_UNIX_S + data[0].t
    assert "spread evenly" in recording.notes[0]


def test_a_time_of_day_runs_through_midnight(path):
    columns = {"Time": samples.dated("%H:%M:%S"), "Current (A)": "i", "Voltage (V)": "v"}
    assert_is_the_test(read(write(path, columns=columns)), labelled=False)


def test_minutes_and_seconds_left_by_a_spreadsheet_run_through_the_hour(path):
    shown = {"Time": lambda r: f"{r.t // 60 % 60:02.0f}:{r.t % 60:04.1f}"}
    columns = shown | {"Current (A)": "i", "Voltage (V)": "v"}
    assert_is_the_test(read(write(path, columns=columns)), labelled=False)


def test_day_and_month_are_told_by_a_midnight_or_else_doubted():
    assert np.diff(read_dates(pl.Series(["1/2/24 23:59", "2/2/24 0:01"])).unix_s) == [120]
    assert read_dates(pl.Series(["1/2/24 10:00", "1/2/24 10:01"])).ambiguous


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"", "is empty"),
        (b"Time / s,Current / A,Voltage / V\n", "no rows of data"),
        (b"Time / s,Voltage / V\n0,3.7\n", "No column of current"),
        (b"Time / s,Current / mA/g,Voltage / V\n0,1,3.7\n", "No column of current in a known unit"),
        (b"Time / s,Current / A,Voltage / V\n0,1,5,3,7\n1,1,5,3,8\n", "both decimals and columns"),
        (b"Time / s,Current / A,Voltage / V\n0,x,3.7\n1,x,3.8\n", "line 2 holds 'x'"),
        (b"t/s,I/A,U/V\n0,1,3.7\nt/s,U/V,I/A\n1,3.7,1\n", "Another table.*line 3"),
        (b"t/s,I/A,U/V\n0,1,3.7\nt/s,I/mA,U/V\n1,1000,3.7\n", "Another table.*line 3"),
        (b"Date,I/A,U/V\n2024-03-14,1,3.7\n2024-03-14,1,3.8\n", "no time of day"),
        (b"0,1.5,3.7\n1,1.5,3.8\n", "No table with column names"),
        (b"\0\1\0\0Standard Jet DB" + bytes(99), "arbin file is damaged"),
        (bytes(range(256)) * 9, "binary file"),
    ],
)
def test_a_refusal_names_the_cause(content, message, path):
    path.write_bytes(content)
    with pytest.raises(InputError, match=message):
        read(path)


def test_the_command_refuses_without_a_traceback(tmp_path):
    for name in (tmp_path, tmp_path / "absent.csv"):
        answer = cli("inspect", name, "--json")
        assert (answer.status, answer.out) == (2, "")
        assert str(name) in answer.err


@pytest.mark.parametrize("pack", [gzip.compress, zipped])
def test_a_file_that_unpacks_beyond_reason_is_refused(pack, path, monkeypatch):
    monkeypatch.setattr(limits, "_ALWAYS_UNPACKED_BYTES", 2**20)
    path.write_bytes(pack(b"t/s,I/A,U/V\n" + b"0,1,3.7\n" * 2**18))
    with pytest.raises(InputError, match="unpacks to over 200 times"):
        read(path)


@pytest.mark.parametrize("limit", ["MOST_BYTES", "MOST_ROWS", "MOST_COLUMNS"])
def test_a_file_beyond_a_limit_is_refused(limit, path, monkeypatch):
    monkeypatch.setattr(limits, limit, 5)
    with pytest.raises(InputError, match="beyond the limit of 5"):
        read(write(path))


def test_a_long_run_of_zero_bytes_is_refused_at_once(path, monkeypatch):
    monkeypatch.setattr(limits, "MOST_LINE_BYTES", 1000)
    path.write_bytes(write(path).read_bytes() + bytes(limits.HEAD_BYTES + 2000))
    with pytest.raises(InputError, match="bytes in a line"):
        read(path)


def test_a_stray_cell_far_down_a_sheet_is_refused_before_it_is_loaded(path):
    import xlsxwriter

    with xlsxwriter.Workbook(path) as book:
        sheet = book.add_worksheet()
        sheet.write("A1", 1)
        sheet.write("XFD1048576", 1)
    with pytest.raises(InputError, match="Cell XFD1048576 of sheet1"):
        read(path)


def test_a_short_text_is_split_as_polars_splits_it(monkeypatch):
    random = np.random.default_rng(0)
    cells = ["1.5", "-2", "", "", " ", "a b", "#", "1e3 ", "'", "NaN", "null"]
    for _ in range(60):
        separator, width = random.choice(list("\t;,|")), random.integers(2, 6)
        lines = [random.choice(cells, random.integers(0, width + 4)) for _ in range(6)]
        text = "\n".join(map(separator.join, [*lines, ["9"]])) + "\n" * random.integers(3)
        kept = sorted({*random.integers(width, size=3).tolist()})
        layout = SimpleNamespace(header=SimpleNamespace(headings=[""] * width), kept=kept)
        by_hand = delimited._parse(text, layout, Splitter(separator))
        with monkeypatch.context() as patch:
            patch.setattr(delimited, "_SHORT_TEXT", 0)
            assert_frame_equal(by_hand, delimited._parse(text, layout, Splitter(separator)))


def test_a_plain_decimal_point_is_settled_as_the_vote_would_settle_it(monkeypatch):
    random = np.random.default_rng(0)
    cells = ["1.5", "1.234", "12", "1.234.567", "1,5", "1,234", " 0.123", "x", "-4.100", "1.2.3"]
    columns = [Column(0, "", "voltage", Unit(1e-3)), Column(1, "", "time", Unit())]
    samples = [[(c, random.choice(cells, 2).tolist()) for c in columns] for _ in range(500)]
    quickly = list(map(values.uses_decimal_comma, samples))
    monkeypatch.setattr(values, "_SPEAKS_FOR_COMMA", re.compile(""))
    assert quickly == list(map(values.uses_decimal_comma, samples))
