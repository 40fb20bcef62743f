"""Files as other programs write them."""

import re
import shutil
from dataclasses import replace
from pathlib import Path

import numpy as np
import obspy
import pytest
from obspy.core import event as qml

from gpuloc.core.event import Event, Pick
from gpuloc.core.place import Place
from gpuloc.core.station import Station
from gpuloc.formats.events.catalog import read_catalog
from gpuloc.formats.events.quakeml import from_obspy, to_obspy
from gpuloc.formats.picks import read_picks
from gpuloc.formats.waveforms import segy
from gpuloc.formats.waveforms.runs import FilePart
from gpuloc.picks.matching import StationNames

T0 = obspy.UTCDateTime(2019, 7, 4, 17)
PICK = "{} ? ? ? P ? 20190704 1700 {} GAU 0.05 -1 -1 -1 1\n"


def obspy_sample(package, name):
    path = Path(obspy.__file__).parent / "io" / package / "tests" / "data" / name
    if not path.exists():
        pytest.skip("this ObsPy has no sample files")
    return path


def written(tmp_path, text):
    (tmp_path / "file").write_text(text)
    return tmp_path / "file"


def essence(events):
    return {e.id: [(p.station, (p.time_ns - T0.ns) / 1e9) for p in e.picks] for e in events}


def test_the_preferred_origins_picks_win(caplog):
    event = qml.Event(resource_id="smi:local/a")
    old, new = (qml.Origin(time=T0, latitude=46, longitude=7, depth=1e4) for _ in range(2))
    versions = ("A", 1, old), ("A", 2, new), ("A", 0.5, None), ("B", 3, old), ("C", 4, None)
    for code, time_s, origin in versions:
        codes = qml.WaveformStreamID("XX", code)
        event.picks.append(qml.Pick(time=T0 + time_s, phase_hint="S", waveform_id=codes))
        if origin:
            origin.arrivals.append(qml.Arrival(pick_id=event.picks[-1].resource_id, phase="S"))
    event.origins, event.preferred_origin_id = [old, new], new.resource_id
    assert essence(read_picks(qml.Catalog([event]))) == {"a": [("XX.A", 2), ("XX.C", 4)]}
    assert "left out 3 picks" in caplog.text
    new.arrivals.clear()
    assert len(read_picks(qml.Catalog([event]))[0].picks) == 5


def test_quakeml_counts_only_the_picks_that_were_fitted():
    fitted = Pick(station="A", phase="P", time_ns=T0.ns, residual_s=0.1)
    unknown = replace(fitted, station="B", weight=0.5, residual_s=None)
    picks = fitted, unknown, replace(fitted, station="C", weight=0.0)
    place = Place(latitude=46, longitude=7, depth_m=0)
    catalog = to_obspy([Event(id="a", time_ns=T0.ns, place=place, picks=picks)])
    origin = catalog[0].origins[0]
    assert (origin.quality.associated_phase_count, origin.quality.used_phase_count) == (3, 1)
    assert [arrival.time_weight for arrival in origin.arrivals] == [1, 0, 0]
    assert from_obspy(catalog)[0].picks == picks


@pytest.mark.parametrize("between", ["\n", "", "END_PHASE\nEND_NLLOC\n\n"])
def test_nonlinloc_header_lines_above_every_event(tmp_path, between):
    head = "PUBLIC_ID {}\nQUALITY Pmax -1 MFmin -1 RMS -1 Mamp 1.2 8\nPHASE ID Ins Cmp On Pha FM\n"
    first = head.format("a") + PICK.format("A", 1) + PICK.format("GRID", 2)
    path = written(tmp_path, first + between + head.format("b") + PICK.format("A", 31))
    assert essence(read_picks(path)) == {"a": [("A", 1), ("GRID", 2)], "b": [("A", 31)]}


@pytest.mark.parametrize("name", ["nlloc.hyp", "nlloc_v7.hyp", "vanua.sum.grid0.loc.hyp"])
def test_hyp_files_agree_with_obspy(name):
    path = obspy_sample("nlloc", name)
    for ours, theirs in zip(read_catalog(path), obspy.read_events(path, "NLLOC_HYP"), strict=True):
        origin = theirs.origins[0]
        assert ours.time_ns == pytest.approx(origin.time.ns, abs=1000)
        found = ours.place.latitude, ours.place.longitude, ours.place.depth_m
        assert found == pytest.approx((origin.latitude, origin.longitude, origin.depth))
        assert [(p.station, p.phase, round(p.time_ns, -3)) for p in ours.picks] == [
            (p.waveform_id.station_code, p.phase_hint, round(p.time.ns, -3)) for p in theirs.picks
        ]


def test_a_hyp_file_with_no_transform_is_local():
    (event,) = read_picks(obspy_sample("nlloc", "nlloc_post_version_6.hyp"))
    assert event.place.xyz == pytest.approx([4_424_677.295, 5_307_378.955, 5508.301])


def test_a_folder_of_hyp_files(tmp_path):
    for name in ("a.1.grid0.loc.hyp", "a.sum.grid0.loc.hyp", "last.hyp"):
        shutil.copy(obspy_sample("nlloc", "nlloc.hyp"), tmp_path / name)
    shutil.copy(obspy_sample("nlloc", "nlloc_rejected.hyp"), tmp_path / "a.2.grid0.loc.hyp")
    located, rejected = read_picks(tmp_path)
    assert located.place
    assert rejected.picks
    assert rejected.place is None


AT = "2019-07-04 17:00:0"
TABLES = {
    "GaMMA": "station_id,phase_index,phase_time,phase_score,phase_type,event_index,gamma_score\n"
    f"CI.A..HH,100,{AT}1.5,0.9,P,7,0.4\nCI.B..HH,200,{AT}2,0.9,S,-1,-1\n",
    "GaMMA, older": "id\ttimestamp\tprob\tamp\ttype\tevent_idx\tprob_gamma\n"
    f"CI.A..HH\t{AT}1.500\t0.9\t1e-6\tp\t7\t0.4\n",
    "GaMMA, through pandas": ",Unnamed: 0,id,timestamp,prob,type,event_index\n"
    f"0,0,CI.A..HH,{AT}1.500000+00:00,0.9,p,7.0\n1,1,CI.B..HH,{AT}2+00:00,0.9,s,\n"
    f"2,2,CI.B..HH,{AT}3+00:00,0.9,s,-1.0\n",
    "PyOcto": ",event_idx,pick_idx,residual,station,time,probability,phase\n"
    "0,7,12,-0.04,CI.A..HH,1562259601.5,0.9,P\n",
    "PyOcto, joined": "idx,time,x,y,z,picks,event_idx,pick_idx,residual,station,time_pick,phase\n"
    f"7,{AT}0+00:00,1,2,3,9,7,12,-0.04,CI.A..HH,1562259601.5,P\n",
}


@pytest.mark.parametrize("name", TABLES)
def test_an_associators_picks(tmp_path, name):
    assert essence(read_picks(written(tmp_path, TABLES[name]))) == {"7": [("CI.A..HH", 1.5)]}


def test_a_pickers_table_is_parted_at_its_pauses(tmp_path, caplog):
    onsets = [("A", "P", 1), ("B", "P", 1.1), ("A", "S", 8), ("B", "S", 8.2), ("B", "P", 20)]
    onsets += [("A", "P", 50), ("B", "P", 50.5), ("A", "S", 51)]
    rows = (
        f"{n},{n},CI.{code}.,{(T0 + s).datetime},{T0.datetime},{T0.datetime},0.8,{phase}\n"
        for n, (code, phase, s) in enumerate(onsets)
    )
    header = ",index,station,time,start_time,end_time,probability,phase\n"
    events = read_picks(written(tmp_path, header + "".join(sorted(rows, reverse=True))))
    assert [len(event.picks) for event in events] == [4, 1, 3]
    assert "need an associator" in caplog.text


@pytest.mark.parametrize(
    "text",
    [
        "time,magnitude,gamma_score,event_index,x(km),y(km),z(km),longitude,latitude,depth_km\n"
        f"{AT}0,999,20.1,7,3,4,8.5,-117.5,35.7,8.5\n",
        ",idx,time,x,y,z,picks,latitude,longitude,depth\n0,7,1562259600.0,3,4,8.5,9,35.7,-117.5,8.5",
    ],
    ids=["GaMMA", "PyOcto"],
)
def test_an_associators_events(tmp_path, caplog, text):
    (event,) = read_catalog(written(tmp_path, text))
    assert (event.id, event.time_ns, event.magnitude) == ("7", T0.ns, None)
    assert (event.place.latitude, event.place.depth_m) == (35.7, 8500)
    (bare,) = read_catalog(written(tmp_path, re.sub("latitude|longitude|depth", "other", text)))
    assert (bare.time_ns, bare.place) == (T0.ns, None)
    assert "own projection" in caplog.text


def test_station_names_as_pickers_spell_them(tmp_path):
    codes = ("CI", "A1"), ("BO", "N.A1"), ("", "V.B2"), ("CI", "0012")
    stations = [Station(network=net, code=code, place=Place(depth_m=0)) for net, code in codes]
    spellings = [
        ("CI.A1.", "ci.a1.00.HHZ", "A1"),
        ("N.A1", "BO.N.A1", "BO.N.A1..HH", "N.A1..HH"),
        ("V.B2", ".V.B2.", "XX.V.B2"),
        ("12", "CI.12"),
    ]
    names = StationNames(stations)
    for station, own in zip(stations, spellings, strict=True):
        assert [names.find(name) for name in own] == [station] * len(own)
    assert names.find("XX.A1") is None
    table = f"event_id,network,station,phase,time\n1,BO,N.A1,P,{AT}1\n1,CI,CI.A1,P,{AT}2\n"
    assert essence(read_picks(written(tmp_path, table))) == {"1": [("BO.N.A1", 1), ("CI.A1", 2)]}


@pytest.mark.parametrize("name", ["00001034.sgy", "ld0042_file_00018.sgy", "planes.segy"])
def test_ibm_floats_even_if_not_normalised(name):
    path = obspy_sample("segy", f"{name}_first_trace")
    (run,), expected = segy.scan(path).runs, np.load(f"{path}.npy").ravel()
    (found,) = segy.read(path, [FilePart(run, 5, run.count)])
    np.testing.assert_array_equal(found, expected[5:])
