import csv
import json
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from gpuloc.core.errors import InputError
from gpuloc.core.event import Event
from gpuloc.core.place import Place, Projection
from gpuloc.formats.events.catalog import read_catalog, write_csv
from gpuloc.formats.events.geojson import GEOJSON
from gpuloc.formats.events.outputs import write_catalog
from gpuloc.formats.events.stored import from_json, to_json
from gpuloc.formats.events.stream import write_formats
from tests.formats.events.examples import FAILED, LABORATORY, LOCATED, TIME_NS, in_full

SAMPLES = Path(__file__).parents[2] / "samples"


def read(tmp_path, text):
    (tmp_path / "catalog").write_text(text, encoding="utf-8")
    return read_catalog(tmp_path / "catalog")


@pytest.mark.parametrize("events", [[LOCATED, FAILED], [LABORATORY], []])
def test_a_run_folder_is_read_back_whole(tmp_path, events):
    write_catalog(events, Projection(), tmp_path)
    assert in_full(*read_catalog(tmp_path)) == in_full(
        *[replace(event, picks=()) for event in events]
    )


def test_the_columns_that_scripts_rely_on(tmp_path):
    write_csv([LOCATED, FAILED], tmp_path / "events.csv")
    with (tmp_path / "events.csv").open(encoding="utf-8", newline="") as file:
        header, located, failed = csv.reader(file)
    assert header[:6] == ["event_id", "time", "latitude", "longitude", "depth_km", "magnitude"]
    assert located[:3] == ["20140824000109140", "2014-08-24T00:01:08.920000Z", "64.754563"]
    assert failed[0] == f"'{FAILED.id}" and failed[2:5] == [""] * 3 and failed[-1] == FAILED.reason


def test_times_are_enough(tmp_path):
    events = read(tmp_path, "time\n2014-08-24 00:01:08.92\n2014-08-24 00:01:08.92\n")
    assert [(event.id, event.time_ns, event.place) for event in events] == [
        ("20140824-000108.920", TIME_NS, None),
        ("20140824-000108.920-2", TIME_NS, None),
    ]
    assert read(tmp_path, "id,time_s\n01,1.00000002")[0].time_ns == LABORATORY.time_ns


def test_the_origin_time_comes_first_and_a_depth_in_the_air_is_doubted(tmp_path, caplog):
    text = "time,origin_time,lat,lon,depth_km\n2020-01-01 00:00:00,2014-08-24 00:01:08.92,1,2,-12"
    assert read(tmp_path, text)[0].time_ns == TIME_NS
    assert "line 2: this depth is above any mountain" in caplog.text


def test_usgs_csv(tmp_path, caplog):
    [event] = read(
        tmp_path,
        "time,latitude,longitude,depth,mag,magType,nst,gap,dmin,rms,net,id,updated,place,type,"
        "horizontalError,depthError,magError,magNst,status,locationSource,magSource\n"
        "2014-08-24T00:01:08.920Z,35.77,-117.6,8,2.1,ml,30,43,0.04,0.2,ci,ci001,"
        '2020-01-01T00:00:00.000Z,"18km W of Searles Valley, CA",earthquake,0.2,0.6,0.1,20,'
        "reviewed,ci,ci\n",
    )
    assert (event.id, event.time_ns, event.place.depth_m) == ("ci001", TIME_NS, 8000)
    assert (event.magnitude.value, event.magnitude.kind, event.measures) == (2.1, "ml", {})
    assert not caplog.text


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("id,time\na,2014-08-24 00:00:00\na,2014-08-24 00:00:01", "line 3: .* also on line 2"),
        ("time,lat,lon,depth\n2014-08-24 00:00:00,1,2,8", "depth_m or depth_km"),
        ("time,lat,lon,depth_km\n2014-08-24 00:00:00,1,2,8000", "deeper than any earthquake"),
        ("time,lat,lon,z_km\n2014-08-24 00:00:00,1,2,8", "depth or elevation"),
        ("id,lat,lon\na,1,2", "no time column"),
    ],
)
def test_what_is_wrong_or_unclear_is_named(tmp_path, text, message):
    with pytest.raises(InputError, match=message):
        read(tmp_path, text)


def test_a_folder_that_is_no_run(tmp_path):
    with pytest.raises(InputError, match=r"no events\.csv"):
        read_catalog(tmp_path)


@given(st.integers(0, 2**62), *[st.floats(-5e5, 5e5)] * 3)
def test_local_events_keep_nanoseconds_and_micrometres(tmp_path_factory, time_ns, x, y, depth):
    path = tmp_path_factory.getbasetemp() / "local.csv"
    write_csv([Event(id="1", time_ns=time_ns, place=Place(x_m=x, y_m=y, depth_m=depth))], path)
    [event] = read_catalog(path)
    assert event.time_ns == time_ns
    assert event.place.xyz == pytest.approx([x, y, depth], abs=6e-7)


@given(st.floats(), st.integers(), st.text())
def test_json_loses_nothing(number, integer, text):
    odd = replace(LOCATED, id=text, time_ns=integer, measures={"a": number, "b": text})
    for event in odd, FAILED, LABORATORY:
        assert in_full(from_json(json.loads(json.dumps(to_json(event))))) == in_full(event)


def test_json_takes_numpy_numbers():
    event = replace(FAILED, time_ns=np.int64(5), measures={"peak": np.float32(0.5)})
    assert from_json(json.loads(json.dumps(to_json(event)))).measures == {"peak": 0.5}


def test_stored_samples_still_open():
    for version in (1, 2):
        stored = json.loads((SAMPLES / f"event-{version}.json").read_text())
        assert in_full(from_json(stored)) == in_full(LOCATED)
    with pytest.raises(InputError, match="format 3"):
        from_json(stored | {"version": 3})
    located, failed = read_catalog(SAMPLES / "events-1.csv")
    assert (located.measures, failed.id) == (LOCATED.measures, FAILED.id)


def test_geojson_is_strict_json_with_height_up(tmp_path):
    endless = replace(LOCATED, measures={"snr": np.inf})
    write_formats([endless, FAILED, LABORATORY], {tmp_path / "e.geojson": GEOJSON})
    text = (tmp_path / "e.geojson").read_text()
    located, failed, local = json.loads(text, parse_constant=pytest.fail)["features"]
    assert located["geometry"]["coordinates"] == [-16.946445, 64.754563, -6012.5]
    assert (failed["geometry"], failed["properties"]["event_id"]) == (None, FAILED.id)
    assert (local["geometry"], local["properties"]["x_m"]) == (None, 0.071234)
