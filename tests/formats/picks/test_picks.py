from contextlib import suppress
from dataclasses import replace
from pathlib import Path

import pytest
from hypothesis import given
from hypothesis import strategies as st

from gpuloc.core.errors import InputError
from gpuloc.core.event import Event, Pick
from gpuloc.core.place import Place
from gpuloc.formats.picks import read_picks, write_picks
from gpuloc.formats.picks.hypodd import read_delays
from gpuloc.formats.times import parse_time

SAMPLES = {
    "csv": "event_id,station,phase,time\n7,0012,P,2020-01-31T23:59:59.25Z\n"
    "7,NA,S,2020-02-01T00:00:01.5Z\n",
    "obs": "PUBLIC_ID 7\n0012 ? Z ? P ? 20200131 2359 59.25 GAU 0 -1 -1 -1\n"
    "NA ? N ? S ? 20200131 2359 61.5 GAU 0 -1 -1 -1 > 3.5 0.1\n",
    "pha": "# 2020 1 31 23 59 58.0 -43.34 170.376 8.5 0.6 0 0 0 7\n0012 1.25 -1 P\nNA 3.5 1 S\n",
    "nordic": " 2020  131 2359 58.0 L -43.340 170.376  8.5".ljust(79)
    + "1\n 0012 SZ IP       2359 59.25\n NA   SZ  IAML     0 0  2.00\n"
    " NA   SN IS        0 0  1.50\n",
}
DT_CC = "# 16885 17526 0.25\nNCCML 0.75 0.7 P\nNCCDV -0.5 0.8 S\n#1 2 -999\nNCCML 9 1 P\n"
EXPECTED = [
    ("0012", "P", parse_time("2020-01-31T23:59:59.25"), 1),
    ("NA", "S", parse_time("2020-02-01T00:00:01.5"), 1),
]


@pytest.fixture(scope="module")
def file(tmp_path_factory):
    return tmp_path_factory.mktemp("picks") / "file"


def read(file, text, encoding="utf-8"):
    file.write_bytes(text.encode(encoding))
    return read_picks(file)


def essence(event):
    return [(pick.station, pick.phase, pick.time_ns, pick.weight) for pick in event.picks]


@pytest.mark.parametrize("name", SAMPLES)
@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
def test_each_format_as_people_save_it(file, name, encoding):
    text = f"Relevés du réseau\n\n{SAMPLES[name]}\n\n".replace("\n", "\r\n")
    assert [essence(event) for event in read(file, text, encoding)] == [EXPECTED]


def test_a_spreadsheet_of_picks(file):
    (event,) = read(
        file,
        "Phase;Sta;Net;Date;Pick time;EvID;Error (ms)\n"
        "P;0012;;01.02.2020;00:59:59,25+01:00;7;20\n;;;;;;\nS;NA;XX;01.02.2020;00:00:01,5;7;\n",
    )
    assert essence(event) == [EXPECTED[0], ("XX.NA", *EXPECTED[1][1:])]
    assert [pick.uncertainty_s for pick in event.picks] == [0.02, None]


def test_a_table_from_an_associator(file, caplog):
    (event,) = read(
        file,
        "event_index,time,station,phase,pick_time,weight\n"
        "7,2020-01-31T23:59:58,0012,P,2020-01-31T23:59:59.25,1\n"
        "-1,2020-01-31T23:59:58,NA,S,2020-02-01T00:00:01.5,3\n",
    )
    assert essence(event) == EXPECTED[:1]
    assert "1 pick(s) of event -1" in caplog.text and "classes with 0 as the best" in caplog.text


def test_what_is_no_path_and_no_catalogue():
    with pytest.raises(InputError, match="this list holds no events or times"):
        read_picks(["picks.csv"])


@pytest.mark.parametrize(
    ("name", "old", "new", "message"),
    [
        ("csv", "01.5Z", "xx", "line 3"),
        ("csv", "phase", "wave", "no phase column"),
        ("obs", "20200131 2359 61", "20200231 2359 61", "line 3.*not a date"),
        ("obs", "61.5 GAU 0 -1 -1 -1 > 3.5 0.1", "", "line 3.*only 8 of 11"),
        ("pha", "-43.34 170.376", "170.376 -43.34", "line 1.*swapped"),
        ("pha", "2020", "20", "no century"),
        ("pha", "3.5 1 S", "3.5 S", "line 3"),
        ("pha", "3.5 1 S", "nan 1 S", "line 3.*not a number"),
        ("nordic", " 1.50", " 1.5x", "line 4.*not a number"),
    ],
)
def test_a_fault_names_its_line(file, name, old, new, message):
    with pytest.raises(InputError, match=message):
        read(file, SAMPLES[name].replace(old, new))


PICKS = st.builds(
    Pick,
    station=st.from_regex(r"[A-Z0-9]{1,5}", fullmatch=True),
    phase=st.sampled_from(["P", "S", "Pn"]),
    time_ns=st.integers(0, 10**8).map(lambda us: 946_684_790 * 10**9 + 1000 * us),
    weight=st.sampled_from([0.0, 0.25, 1.0]),
)


@pytest.mark.parametrize("suffix", [".csv", ".obs", ".pha", ".xml"])
@given(st.lists(st.lists(PICKS, min_size=1, max_size=3), min_size=1, max_size=2))
def test_what_is_written_is_read_back(file, suffix, groups):
    place = Place(latitude=-17.5, longitude=179.9, depth_m=-120)
    events = [
        Event(id=str(n), time_ns=946_684_789 * 10**9, place=place, picks=tuple(picks))
        for n, picks in enumerate(groups, 40)
    ]
    write_picks(events, file.with_suffix(suffix))
    found = read_picks(file.with_suffix(suffix))
    assert [(e.id, essence(e)) for e in found] == [(e.id, essence(e)) for e in events]


@pytest.mark.parametrize("text", [*SAMPLES.values(), DT_CC], ids=[*SAMPLES, "dt.cc"])
@given(st.lists(st.tuples(st.floats(0, 1), st.integers(0, 9), st.text("09 #-.e\n,x", max_size=9))))
def test_damage_gives_a_message_and_no_traceback(file, text, edits):
    reader = read_delays if text == DT_CC else read_picks
    for where, length, new in edits[:3]:
        start = int(where * len(text))
        text = text[:start] + new + text[start + length :]
    file.write_text(text)
    with suppress(InputError):
        assert reader(file)


def test_csv_keeps_every_field_and_runs_no_formula(file):
    pick = Pick(station="=A", phase="P", time_ns=5, uncertainty_s=1e-7, snr=3.5, channel="HHZ")
    event = Event(id="+1, b", time_ns=5, picks=(replace(pick, residual_s=-0.25),))
    write_picks([event], file.with_suffix(".csv"))
    assert "'=A" in file.with_suffix(".csv").read_text()
    (found,) = read_picks(file.with_suffix(".csv"))
    assert (found.id, found.picks) == (event.id, event.picks)


def test_dt_cc_takes_off_the_correction_and_leaves_out_pairs_with_none(file, caplog):
    file.write_text("# made in 2020\n" + DT_CC)
    delays, ids, station_phases, _ = read_delays(file)
    assert (ids, station_phases) == (["16885", "17526"], [("NCCML", "P"), ("NCCDV", "S")])
    assert delays.delay_s.tolist() == [0.5, -0.75] and delays.weight.tolist() == [0.7, 0.8]
    assert "line 5" in caplog.text


def test_events_of_one_id_are_both_kept(file, caplog):
    assert [event.id for event in read(file, 2 * SAMPLES["pha"])] == ["7", "7-2"]
    assert "two events have the id 7" in caplog.text


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(
    "name",
    [
        "01-0411-15L.S201309",
        "03-0345-23L.S202101",
        "sfile_over_day",
        "sfile_over_day_zeros",
        "sfile_long_phase",
        "sfile_highaccuracy",
        "sfile_seconds_overflow",
    ],
)
def test_nordic_agrees_with_obspy(name):
    from obspy.io.nordic import core

    path = Path(core.__file__).parent / "tests" / "data" / name
    if not path.exists():
        pytest.skip("this ObsPy has no sample files")
    (ours,), (theirs,) = read_picks(path), core.read_nordic(str(path))
    picks = [p for p in theirs.picks if p.phase_hint[:1] in ("P", "S")]
    assert [(p.station.rpartition(".")[2], p.phase, round(p.time_ns, -3)) for p in ours.picks] == [
        (p.waveform_id.station_code, p.phase_hint, round(p.time.ns, -3)) for p in picks
    ]
    origin = theirs.origins[0]
    assert (ours.time_ns, ours.place.latitude) == (origin.time.ns, origin.latitude)


def test_the_fields_own_files(real_data):
    alaska = read_picks(real_data / "alaska" / "picks.obs")
    assert (len(alaska), sum(len(event.picks) for event in alaska)) == (7, 274)
    assert (alaska[0].id, alaska[0].picks[1].uncertainty_s) == ("20181130-172935.109", 0.02)
    calaveras = read_picks(real_data / "calaveras" / "Calaveras.pha")
    assert (len(calaveras), sum(len(event.picks) for event in calaveras)) == (308, 13769)
    assert (calaveras[0].id, calaveras[0].place.depth_m) == ("16484", 6300)


def test_old_mac_line_ends_keep_events_apart(file):
    text = "\n".join([SAMPLES["obs"].removeprefix("PUBLIC_ID 7\n")] * 2)
    assert len(read(file, text.replace("\n", "\r"))) == 2
