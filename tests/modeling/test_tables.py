"""Tables as historians and spreadsheets save them give the clean result, or name the cell."""

import io

import numpy as np
import pandas as pd
import pytest

from pyomo_dmpc.modeling.data.read_table import read_table
from pyomo_dmpc.modeling.data.tables import RecordTable

MINUTES, LEVELS = [0, 10, 30], [1012.5, -2.25, 3]
CLEAN = "time,x\n0,1012.5\n10,-2.25\n30,3\n"


@pytest.fixture
def saved(tmp_path):
    def save(text, encoding="utf-8"):
        path = tmp_path / "saved.csv"
        path.write_bytes(text.encode(encoding))
        return path

    return save


def stamped(*stamps, heading="time"):
    return f"{heading};x\n" + "".join(f"{t};{x}\n" for t, x in zip(stamps, LEVELS, strict=True))


def assert_clean(table):
    assert table.to_numpy(float).tolist() == np.transpose([MINUTES, LEVELS]).tolist()


@pytest.mark.parametrize(
    "text",
    [
        CLEAN.replace(",", "\t").replace("\n", "\r\n"),
        CLEAN.replace(",", " | ").replace("\n", "\r"),
        CLEAN.replace(",", "   "),
        CLEAN.replace("\n", ",\n") + ",,\n\nEnd of report\n",
        CLEAN.replace("-", "\u2212") + "Total,1013.25\n",
        CLEAN.replace("1012.5", '"1,012.5"'),
        CLEAN.replace("time,x", "time,x[1,2]"),
        CLEAN.replace("time", ""),
        "sep=;\nZeit;x\n0;1.012,5\n10;-2,25\n30;3\n",
        "Plant 3, north\nDate,2026-01-05\nUser,ann\n\n" + CLEAN,
        "Time,x\n,Level of the first tank\ns,cm\n0,1012.5\n600,-2.25\n1800,3\n",
        ",time,x\n0,0,1012.5\n1,10,-2.25\n2,30,3\n",
        "Date,Time,x\n31.01.2026,23:40,1012.5\n31.01.2026,23:50,-2.25\n01.02.2026,00:10,3\n",
        stamped(0, 600, 1800, heading="Time (s)"),
        stamped("0:00", "00:10:00", "0 days 00:30:00"),
        stamped("2026-01-31 23:40", "2026-01-31T23:50:00", "2026/02/01 00:10", heading="when"),
        stamped("31/01/26 23:40", "31/01/26 23:50", "01/02/26 00:10"),
        stamped("1/31/2026 11:40 PM", "1/31/2026 11:50 PM", "2/1/2026 12:10 AM"),
        stamped("01/02/2026 08:00 CET", "01/02/2026 08:10 CET", "01/02/2026 08:30 CET"),
        stamped("31-Jan-26 23:40:00", "31-Jan-26 23:50:00", "01-Feb-26 00:10:00"),
        stamped("2026-03-29 01:40 UTC+1", "2026-03-29 00:50 UTC", "2026-03-29 03:10 GMT+02:00"),
        stamped("2026-03-29T01:40+01:00", "2026-03-29T00:50Z", "2026-03-29T03:10+0200"),
    ],
)
def test_a_saved_file_gives_the_clean_result(saved, text, caplog):
    assert_clean(read_table(saved(text), "min"))
    assert not caplog.text


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "cp1252"])
def test_encodings(saved, encoding):
    table = read_table(saved(CLEAN.replace("x", "Kühler [°C]"), encoding))
    assert_clean(table)
    assert list(table) == ["time", "Kühler [°C]"]


@pytest.mark.parametrize(
    ("stamps", "form"),
    [
        ((46053.33333, 46053.34028, 46053.35417), "day numbers"),
        ((1769846400, 1769847000, 1769848200), "unix"),
        ((1769846400000, 1769847000000, 1769848200000), "unix"),
    ],
)
def test_numbers_for_dates_are_announced(saved, stamps, form, caplog):
    path = saved(stamped(*stamps))
    assert read_table(path, "h", dates=form, start="2026-01-31 06:00")["time"][0] == 2
    assert read_table(path, "min", dates="none")["time"].tolist() == list(stamps)
    assert not caplog.text
    assert_clean(read_table(path, "min"))
    assert f"dates='{form}'" in caplog.text


def test_late_times_are_no_day_numbers(saved):
    for stamps in [(36000, 43200, 50400), (40000.5, 40001, 40001.5)]:
        assert read_table(saved(stamped(*stamps)), "s")["time"].tolist() == list(stamps)


@pytest.mark.parametrize(
    "frame",
    [
        pd.DataFrame({"x": LEVELS}, pd.to_timedelta(MINUTES, "min")),
        pd.DataFrame(
            {"x": LEVELS},
            pd.Timestamp("2026-03-29 01:40", tz="CET") + pd.to_timedelta(MINUTES, "min"),
        ),
        pd.read_csv(io.StringIO("Levels\n" + CLEAN)),
        pd.read_csv(io.StringIO(CLEAN.replace("x\n", "x\nmin,cm\n")), header=[0, 1]),
        pd.read_csv(io.StringIO(CLEAN.replace("x\n", "x\nmin,cm\n")), header=[0, 1], index_col=0),
        pd.read_csv(io.StringIO("Levels,\n" + CLEAN)),
        pd.read_csv(io.StringIO(CLEAN.replace("x\n", "x\nmin,cm\n") + ",\n"), index_col=0),
        pd.read_csv(io.StringIO(CLEAN.replace(",", ";").replace(".", ",")), sep=";"),
    ],
)
def test_dataframes_as_pandas_reads_them(frame):
    before = frame.copy()
    assert_clean(read_table(frame, "min"))
    assert frame.equals(before)


def test_a_workbook(tmp_path):
    pytest.importorskip("openpyxl")
    dates = pd.Timestamp("2026-01-31") + pd.to_timedelta(MINUTES, "min")
    with pd.ExcelWriter(path := tmp_path / "book.xlsx") as book:
        pd.DataFrame({"time": [0], "x": [1]}).to_excel(book, sheet_name="old", index=False)
        table = pd.DataFrame({"Date": dates, "x": LEVELS})
        table.to_excel(book, sheet_name="new", index=False, startrow=2, startcol=1)
    assert_clean(read_table(path, "min", sheet="new"))
    with pytest.raises(ValueError, match="sheets 'old', 'new'"):
        read_table(path, "min")


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("Title\n" + CLEAN.replace("-2.25", "2.2.5"), "'x' holds '2.2.5' in line 4 of .*saved.csv"),
        (CLEAN.replace("-2.25", "inf"), "'x' holds 'inf' in line 3"),
        (CLEAN.replace("-2.25", "-2,25"), "Line 3 of .* has 3 cells"),
        (CLEAN.replace("-2.25", '"-2.25'), "A quote is open"),
        (CLEAN.replace("\n10,", "\n,"), "'time' is empty in line 3"),
        (CLEAN.replace("\n10,", "\nnoon,"), "'time' holds 'noon' in line 3"),
        (CLEAN.replace("\n10,", "\n-9999,"), "'time' holds '-9999' in line 3"),
        (CLEAN.replace("time", "hours"), "no column 'time', only 'hours', 'x'"),
        ("time;x\n0;1.250\n1;2\n", "holds '1.250' in line 2.*decimal="),
        ("time\tx\n0\t1,250\n1\t2\n", "holds '1,250' in line 2.*decimal="),
        (stamped("01/02/2026", "02/02/2026", "03/02/2026"), "'01/02/2026' in line 2.*day first"),
        (stamped("13/01/2026", "01/14/2026", "15/01/2026"), "'01/14/2026' in line 3"),
        (stamped("2026-02-27", "2026-02-28", "2026-02-30"), "'2026-02-30' in line 4"),
        (stamped("2026-02-01 08:00Z", "2026-02-01 09:00", "2026-02-02"), "line 3.*time zone"),
        (stamped("23:40", "23:50", "00:10"), "'00:10' in line 4.*next day"),
        ("time,x\n", "has no rows"),
        ("", "holds no table"),
    ],
)
def test_a_fault_names_its_cell(saved, text, message):
    with pytest.raises(ValueError, match=message):
        read_table(saved(text), "min")


def test_options_settle_what_is_ambiguous(saved):
    path = saved("day;x\n01/02/2026;1.250\n02/02/2026;2\n")
    read = read_table(path, "d", dates="day first", decimal=",")
    assert read.to_numpy().tolist() == [[0, 1250], [1, 2]]
    read = read_table(path, "d", dates="month first", decimal=".", time="day")
    assert read.to_numpy().tolist() == [[0, 1.25], [31, 2]]
    with pytest.raises(ValueError, match="holds dates, but the model's time has no unit"):
        read_table(path, dates="day first")


def test_words_and_markers_cut_a_record(saved, caplog):
    cells = [1, 2, "I/O Timeout", 1, 3, -9999, 2, 1e30, 2]
    rows = [f"{t},{cell},{9995 + t}\n" for t, cell in enumerate(cells)]
    pieces = RecordTable(saved("time,x,p\n" + "".join(rows))).pieces(["x", "p"])
    # The pressure passes through 9999.
    assert [piece.times.tolist() for piece in pieces] == [[0, 1], [3, 4], [6], [8]]
    assert "'x' holds 'I/O Timeout' in line 4" in caplog.text
    assert "'x' jumps to -9999 in line 7" in caplog.text


def test_a_value_that_is_rated_as_bad_is_a_gap(saved, caplog):
    read = read_table(saved("time,x,Quality,y,Quality\n0,1,Good,0,Bad\n1,0,Bad_Comm,4,Good\n"))
    np.testing.assert_equal(read[["x", "y"]].to_numpy(), [[1, np.nan], [np.nan, 4]])
    assert "'x' holds '0', rated as bad, in line 3" in caplog.text


def test_the_runs_of_a_file_keep_their_order(saved):
    table = RecordTable(saved("run,time,x [cm]\n10,0,5\n10,1,6\n\n9,1,2\n9,0,1\n"))
    runs = table.runs(*table.columns(outputs="x"))
    assert [(run.run, run.values.ravel().tolist()) for run in runs] == [(9, [1, 2]), (10, [5, 6])]
