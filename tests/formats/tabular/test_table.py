import csv
import io
import math
from contextlib import suppress

import pytest
from hypothesis import given
from hypothesis import strategies as st

from gpuloc.core.errors import InputError
from gpuloc.formats import text
from gpuloc.formats.tabular.cells import LENGTH, protect
from gpuloc.formats.tabular.table import read_table, write_table
from gpuloc.formats.tabular.time_columns import TIME_COLUMNS, read_times

COLUMNS = {"station": ("name",), "latitude": ("lat",), "elevation": ("elev",), **TIME_COLUMNS}
CLEAN = """station,latitude,elevation_m,time
0012,-64.6836,1381,2014-08-24T00:01:08.5Z
NA,5.5,-20,2014-08-03T13:00:00Z
"""
EXPECTED = (
    ["0012", "NA"],
    [-64.6836, 5.5],
    [1381, -20],
    [1_408_838_468_500_000_000, 1_407_070_800_000_000_000],
)
FORMS = {
    "semicolons": CLEAN.replace(",", ";").replace(".", ","),
    "tabs": CLEAN.replace(",", "\t"),
    "tabs that line up": CLEAN.replace(",", "\t").replace("NA\t", "NA\t\t"),
    "spaces": CLEAN.replace(",", "   ").replace("T", " ").replace("_m", " (m)"),
    "bars under a comment mark": "#" + CLEAN.replace(",", " | "),
    "old Mac": CLEAN.replace("\n", "\r"),
    "titles": "Station list\n# station latitude and elevation at a time\nName:,Askja\n,,\n" + CLEAN,
    "gaps and remarks": CLEAN.replace("\nNA", "\n\n,,,\n  # moved\nNA") + "Total,-59.2,1361,\n",
    "two files joined": CLEAN.replace("\nNA", "\n\ufeffstation,latitude,elevation_m,time\nNA"),
    "row of units": CLEAN.replace("_m,time\n", ",time\n,[deg],[m],[UTC]\n"),
    "units twice": CLEAN.replace("time\n", "time\n,deg,m,\n"),
    "kilometres": CLEAN.replace("elevation_m", "Elev [km]")
    .replace("1381", "1.381")
    .replace("-20,", "-0.02,"),
    "marked cells": CLEAN.replace("-64.6836", "64.6836°S")
    .replace("1381", '"1,381 m"')
    .replace("-20,", "−20,")
    .replace("0012", '="0012"'),
    "date and time apart": "LAT;Date;Time (UTC+2);Name;elevM\n"
    "-64,6836;24/08/2014;02:01:08,5;0012;1 381\n5,5;03/08/2014;15:00:00;NA;-20\n",
    "six columns of time": "yr mo dy hr min sec name lat elev_m\n"
    "2014 8 24 0 1 8.5 0012 -64.6836 1381\n2014 8 3 13 0 0 NA 5.5 -20 # new\n",
}


def contents(path, given_text=None):
    table = read_table(path, COLUMNS, given_text)
    elevations = table.quantities("elevation", LENGTH, plausible=(-13e3, 9e3))
    return (
        table.texts("station"),
        list(table.degrees("latitude")),
        list(elevations),
        read_times(table),
    )


@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_same_values(form, tmp_path):
    (tmp_path / "t").write_bytes(FORMS[form].encode())
    assert contents(tmp_path / "t") == EXPECTED


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252"])
def test_encodings(encoding, tmp_path, caplog):
    (tmp_path / "t").write_bytes(CLEAN.replace("NA", "Völ").replace("\n", "\r\n").encode(encoding))
    assert contents(tmp_path / "t") == (["0012", "Völ"], *EXPECTED[1:])
    assert ("line 3: not UTF-8" in caplog.text) == (encoding == "cp1252")


@pytest.mark.parametrize(
    ("wrong", "message"),
    [
        (CLEAN.replace("5.5", "5,5"), "line 3: 5 cells under a header of 4"),
        (CLEAN.replace("5.5,", ""), "line 3: 3 cells"),
        (CLEAN.replace("5.5", ""), "line 3: latitude is empty"),
        (CLEAN.replace("5.5", "inf"), "line 3: latitude 'inf' is not a number"),
        (CLEAN.replace("5.5", "-5.5 S"), "both negative and marked"),
        (CLEAN.replace("5.5", "5.5 W"), "line 3: .* no latitude. .* swapped"),
        (CLEAN.replace("NA", '"NA'), "line 3: a quote is never closed"),
        (CLEAN.replace("latitude", "latitude (rad)"), "not in degrees"),
        (CLEAN.replace("_m", " (fathoms)"), "Name the column elevation_m or elevation_km"),
        (CLEAN.replace("time\n", "time\n,deg,km,\n"), "m or km"),
        (CLEAN.replace("_m", "").replace("1381", "1").replace("-20,", "2,"), "could be in m or km"),
        (CLEAN.replace("latitude", "elevation_km"), "both give elevation"),
        (FORMS["semicolons"].replace("1381", "1.381"), "decimal or have a thousands separator"),
        (FORMS["date and time apart"].replace("24/", "04/"), "line 2: .* day or the month"),
        (FORMS["date and time apart"].replace("03/08", "08/13"), "line 3: .* cannot be read"),
        (FORMS["date and time apart"].replace("UTC+2", "local"), "time zone"),
        (CLEAN.replace("T13:00:00Z", ""), "line 3: .* no time of day"),
        ("1,2,3\n", "no line names the columns"),
        ("", "empty"),
    ],
)
def test_what_is_wrong_or_unclear_is_named(wrong, message):
    with pytest.raises(InputError, match=message):
        contents("t.csv", wrong)


def test_what_is_inferred_is_said(caplog):
    assert contents("t.csv", CLEAN.replace("_m", "").replace(":00:00Z", ":00")) == EXPECTED
    assert "elevation names no unit. Read as m" in caplog.text
    assert "line 3: the time has no seconds" in caplog.text


def test_files_that_are_no_table(tmp_path, monkeypatch):
    for data, message in (b"PK\x03\x04...", "workbook"), (bytes(range(256)), "not text"):
        (tmp_path / "t").write_bytes(data)
        with pytest.raises(InputError, match=message):
            contents(tmp_path / "t")
    monkeypatch.setattr(text, "MAX_TEXT_BYTES", 100)
    with pytest.raises(InputError, match="over the limit"):
        contents(tmp_path / "t")
    with pytest.raises(InputError, match="no such file"):
        contents(tmp_path / "absent")


@given(
    st.lists(st.floats(-1e7, 1e7), min_size=1, max_size=4),
    st.sampled_from([(",", "."), (";", ","), (";", "."), ("\t", "."), ("|", "."), (" ", ".")]),
    st.permutations(range(3)),
    st.sampled_from([csv.QUOTE_ALL, csv.QUOTE_MINIMAL]),
)
def test_numbers_survive_any_dialect(values, marks, order, quoting):
    rows = [["Name", "LAT", "remark"]]
    rows += [[f"0{n}", repr(v).replace(".", marks[1]), "a, b; c"] for n, v in enumerate(values)]
    out = io.StringIO()
    writer = csv.writer(out, delimiter=marks[0], quoting=quoting, lineterminator="\n")
    writer.writerows([row[index] for index in order] for row in rows)
    table = read_table("t", COLUMNS, out.getvalue())
    assert list(table.numbers("latitude")) == values
    assert table.texts("station") == [row[0] for row in rows[1:]]


@given(st.lists(st.text(st.sampled_from("=+-@#%/'\",; \nab0"), min_size=1), max_size=8))
def test_names_are_never_formulas_and_come_back(tmp_path_factory, names):
    path = tmp_path_factory.getbasetemp() / "names.csv"
    names = [f"{name}x" for name in names]
    write_table(path, ["station", "lat"], [[protect(name), "1"] for name in names])
    assert read_table(path, COLUMNS).texts("station") == names
    with path.open(newline="") as file:
        assert not any(row[0][0] in "=+-@" for row in csv.reader(file))


@given(st.integers(0, len(CLEAN)), st.integers(0, 9), st.text(st.sampled_from(',;"\t\n #(°e.-9')))
def test_damage_gives_values_or_an_input_error(at, length, inserted):
    with suppress(InputError):
        _, latitudes, elevations, _ = contents("t", CLEAN[:at] + inserted + CLEAN[at + length :])
        assert all(map(math.isfinite, latitudes + elevations))


@pytest.mark.parametrize(
    "given_text",
    [
        "Date (UTC+2)\n2014-08-03 15:01:08.5",
        "Date (JST),Time\n2014-08-03,22:01:08.5",
        "time (yyyy-mm-dd hh:mm:ss.sss UTC-3)\n2014-08-03 10:01:08.5",
        "date,Hour (CEST),min,sec\n2014-08-03,15,0,68.5",
        "time,timezone\n2014-08-03 15:01:08.5,+02:00",
        "Date (dd/mm/yyyy),Time (hh:mm:ss)\n03/08/2014,13:01:08.5",
        "Date (mm/dd/yyyy),Time\n08/03/2014,13:01:08.5",
        "date,time,sec\n2014-08-03,13:01,8.5",
        "yr,mo,dy,hr,min,sec,msec\n2014,8,3,13,1,8,500",
        "time,sec,msec\n2014-08-03 13:01:08.5,8,500",
        "date,time_s\n2014-08-03,1407070868.5",
    ],
)
def test_headings_and_other_columns_complete_a_time(given_text):
    assert read_times(read_table("t", COLUMNS, given_text)) == [1_407_070_868_500_000_000]


@pytest.mark.parametrize(
    ("wrong", "message"),
    [
        ("date,Time (hh:mm:ss local)\n2014-08-03,13:01:08", "'LOCAL' is not one known time zone"),
        ("date,time_s\n2014-08-03,3600.5", "from the date beside it, or from 1970"),
        ("time_s\n1408885268500", "line 2: .* Is it in seconds"),
        ("date,hr,min,sec\n2014-08-03,1,2,1e30", "line 2: .* too large"),
    ],
)
def test_unclear_times_are_named(wrong, message):
    with pytest.raises(InputError, match=message):
        read_times(read_table("t", COLUMNS, wrong))
