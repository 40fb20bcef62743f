"""Every download here is from a loopback server: no test may leave the provider to its default."""

import csv
import io
import socket
import subprocess
import sys
import time
from email.utils import formatdate

import numpy as np
import obspy
import pytest
from click.testing import CliRunner

import gpuloc
from gpuloc.cli.group import gpuloc as cli
from gpuloc.formats import fdsn
from gpuloc.formats.events.catalog import read_catalog
from tests.data_centre import DataCentre, Fault

START = obspy.UTCDateTime("2020-03-01T05:58:00")
SITES = {"A": (45.0, 7.0, 500), "B": (45.1, 7.1, 900), "C": (44.9, 7.1, 0), "FAR": (47.0, 7.0, 0)}
EVENTS = [(str(START + 120), 45.0, 7.05, 5000.0, 1.5), (str(START + 130), 47.0, 7.0, 5000.0, 2.0)]
# The span crosses 06:00, where a new file starts. All three times lie inside records.
ASKED = {"latitude": 45, "longitude": 7, "radius_m": 30e3, "start": START + 10, "end": START + 230}


def trace(name):
    samples = np.random.default_rng(list(name.encode())).integers(-999, 999, 4800, dtype=np.int32)
    codes = zip(("network", "station", "location", "channel"), name.split("."), strict=True)
    return obspy.Trace(samples, {**dict(codes), "starttime": START + 0.02, "sampling_rate": 20.0})


NAMES = ("XX.A..HHN", "XX.A..HHZ", "XX.B.00.EHZ", "XX.C..HHZ")
HELD = obspy.Stream([trace(name) for name in (*NAMES, "XX.A..BHZ", "XX.A..LHZ", "XX.FAR..HHZ")])


def centre_of(stream=HELD, events=EVENTS, **options):
    stream.write(file := io.BytesIO(), format="MSEED", reclen=512)
    return DataCentre(file.getvalue(), SITES, events, gain=4e8, **options)


@pytest.fixture
def centre():
    with centre_of() as server:
        yield server


@pytest.fixture(autouse=True)
def waits(monkeypatch):
    class Clock:
        time, sleep = staticmethod(time.time), (waits_s := []).append

    monkeypatch.setattr(fdsn, "time", Clock)
    return Clock.waits_s


def download(centre, out, **changes):
    return gpuloc.download(provider=centre.url, out=out, **ASKED | changes)


def assert_exact(out, names=NAMES):
    """Each sample of the span is there once, and no other."""
    stream = obspy.read(out / "waveforms" / "*" / "*")
    assert sum(map(len, stream)) == 4400 * len(names)
    for got, name in zip(stream.merge().sort(), names, strict=True):
        assert (got.id, got.stats.starttime) == (name, START + 10.02)
        np.testing.assert_array_equal(got.data, trace(name).data[200:4600])


def failing(times, fault, service="dataselect", **codes):
    faults = iter([fault] * times)
    return lambda own, query: (
        next(faults, None) if own == service and codes.items() <= query.items() else None
    )


def stations_asked(centre):
    return [query["station"] for service, query in centre.requests if service == "dataselect"]


def test_a_download_is_a_project(centre, tmp_path):
    done = download(centre, tmp_path)
    assert (done.channels, done.missing) == (NAMES, ())
    assert_exact(tmp_path)
    inventory = obspy.read_inventory(tmp_path / "stations.xml")
    assert tuple(inventory.get_contents()["channels"]) == NAMES
    assert inventory.get_response(NAMES[2], START).instrument_sensitivity.value == 4e8
    [event] = read_catalog(tmp_path / "catalog.csv")
    assert (event.id, event.time_ns, event.magnitude.value) == ("e0", (START + 120).ns, 1.5)
    assert (event.place.longitude, event.place.depth_m) == (7.05, 5000)
    grid = gpuloc.load_config(done.config).grid
    np.testing.assert_allclose(
        [*grid.latitude, *grid.longitude], [44.73, 45.27, 6.62, 7.38], atol=0.01
    )


def test_the_same_call_again_fetches_nothing_and_keeps_edits(centre, tmp_path):
    first = download(centre, tmp_path)
    first.config.write_text("# mine")
    centre.requests.clear()
    assert download(centre, tmp_path) == first
    assert (len(centre.requests), first.config.read_text()) == (1, "# mine")
    with pytest.raises(gpuloc.InputError, match="another download, with radius_m 30000"):
        download(centre, tmp_path, radius_m=40e3)
    (tmp_path / "download.json").unlink()
    with pytest.raises(gpuloc.InputError, match="already holds waveforms"):
        download(centre, tmp_path)


def test_requests_that_are_too_large_are_split(centre, tmp_path):
    centre.longest_s, centre.most_channels = 50, 1
    assert download(centre, tmp_path).missing == ()
    assert_exact(tmp_path)
    assert len(obspy.read_inventory(tmp_path / "stations.xml").get_contents()["channels"]) == 4
    assert len(read_catalog(tmp_path / "catalog.csv")) == 1  # It lies where two halves meet.


@pytest.mark.parametrize("service", ["station", "dataselect", "event"])
@pytest.mark.parametrize(
    ("fault", "expected_s"),
    [
        (Fault(503), [2, 4, 8]),
        (Fault(429, "5"), [5, 5, 8]),
        (Fault(200), [2, 4, 8]),
        (Fault(200, has_length=False), [2, 4, 8]),
    ],
)
def test_a_busy_server_and_a_cut_reply_are_tried_again(
    centre, tmp_path, waits, service, fault, expected_s
):
    centre.fault = failing(3, fault, service)
    download(centre, tmp_path)
    assert waits == expected_s
    assert_exact(tmp_path)
    assert len(read_catalog(tmp_path / "catalog.csv")) == 1


@pytest.mark.parametrize("redirect", [None, 307, 308])
@pytest.mark.parametrize(("service", "fault"), [("station", Fault(0)), ("dataselect", Fault(503))])
def test_faults_are_tried_again_from_the_first_request_and_behind_a_redirect(
    centre, tmp_path, waits, redirect, service, fault
):
    centre.redirect, centre.fault = redirect, failing(2, fault, service)
    download(centre, tmp_path)
    assert waits == [2, 4]
    assert_exact(tmp_path)


def test_a_catalogue_over_the_limit_comes_in_parts_with_its_real_events(tmp_path, caplog):
    events = [(str(START + 30 * n), 45.0, 7.05, 5000.0, 1.5) for n in range(1, 5)]
    with centre_of(events=events) as centre:
        centre.most_events = 2
        centre.event_types = {"e1": "not existing", "e2": "tremor", "e3": "quarry blast"}
        download(centre, tmp_path)
    kinds = {e.id: e.measures.get("event_type") for e in read_catalog(tmp_path / "catalog.csv")}
    assert kinds == {"e0": None, "e2": "other event", "e3": "quarry blast"}
    assert "typed 'not existing': e1" in caplog.text
    assert "'tremor', are kept" in caplog.text


def test_a_long_pause_that_the_server_asks_for_ends_the_attempt(centre, tmp_path, waits):
    centre.fault = failing(1, Fault(429, formatdate(time.time() + 3600, usegmt=True)))
    with pytest.raises(gpuloc.GpulocError, match="pause of 60 minutes"):
        download(centre, tmp_path)
    assert (waits, stations_asked(centre)) == ([], ["A"])


def test_a_server_that_stays_down_is_left_alone(centre, tmp_path):
    centre.fault = failing(99, Fault(503))
    with pytest.raises(gpuloc.GpulocError, match=r"answered 503.*same command again"):
        download(centre, tmp_path)
    assert stations_asked(centre) == ["A"] * 6 + ["B"] * 6


def test_a_station_that_fails_costs_no_other_and_comes_next_time(centre, tmp_path):
    centre.fault = failing(6, Fault(500), station="A")
    with pytest.raises(gpuloc.GpulocError, match=r"failed for XX\.A\."):
        download(centre, tmp_path)
    assert_exact(tmp_path, NAMES[2:])
    assert "answered 500" in (tmp_path / "missing.csv").read_text()
    centre.requests.clear()
    assert download(centre, tmp_path).missing == ()
    assert stations_asked(centre) == ["A", "A"]
    assert_exact(tmp_path)
    assert len(obspy.read_inventory(tmp_path / "stations.xml").get_contents()["channels"]) == 4


def test_what_is_missing_or_restricted_is_listed(tmp_path, caplog):
    stream = HELD.select(station="[BC]") + trace("XX.A..BHZ") + trace("XX.C..HHN")
    stream = stream.copy().select(station="A").cutout(START + 100, START + 140) + stream[:2]
    options = {"closed": "XX.B.*", "forbidden": "XX.C.*", "silent": ["XX.A..HHZ", "XX.A..BHN"]}
    with centre_of(stream, None, **options) as centre:
        done = download(centre, tmp_path)
        assert "B" not in stations_asked(centre)
        assert download(centre, tmp_path) == done
    rows = [(name, start[11:19], end[11:19], reason) for name, start, end, reason in done.missing]
    assert rows == [
        ("XX.A..BHN", "05:58:10", "06:01:50", "no data"),
        ("XX.A..BHZ", "05:59:40", "06:00:20", "no data"),
        ("XX.B.00.EHZ", "05:58:10", "06:01:50", "restricted"),
        ("XX.C..HHZ", "05:58:10", "06:01:50", "restricted"),
    ]
    assert len((tmp_path / "missing.csv").read_text().splitlines()) == 5
    assert done.channels == ("XX.A..BHZ",)
    assert "restricted at XX.B, XX.C" in caplog.text and "no event service" in caplog.text


def test_channels_are_taken_in_order_of_preference(centre, tmp_path):
    assert download(centre, tmp_path, channels="bh?, HHZ").channels == ("XX.A..BHZ", "XX.C..HHZ")


def test_no_waveforms_at_all_is_an_error_that_leaves_the_folder_free(centre, tmp_path):
    with pytest.raises(gpuloc.InputError, match="no waveforms came"):
        download(centre, tmp_path, start="2019-01-01", end="2019-01-01T01:00")
    assert download(centre, tmp_path).channels == NAMES


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"latitude": 91}, "no place at"),
        ({"longitude": float("nan")}, "no place at"),
        ({"radius_m": 0}, "radius is 0"),
        ({"end": START}, "not after"),
        ({"end": "2200-01-01"}, "future"),
        ({"start": "yesterday"}, "not a date"),
        ({"channels": "HH?;EH?"}, "no list of channels"),
        ({"latitude": -45}, "lists no station"),
    ],
)
def test_a_bad_request_makes_nothing(centre, tmp_path, changes, words):
    with pytest.raises(gpuloc.InputError, match=words):
        download(centre, tmp_path / "out", **changes)
    assert not (tmp_path / "out").exists()


def test_a_wrong_address_is_told_at_once(centre, tmp_path, waits):
    with socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        for url, words in (
            (f"http://127.0.0.1:{closed.getsockname()[1]}", "does not answer"),
            (f"{centre.url}/elsewhere", "comes before /fdsnws"),
            (centre.url.removeprefix("http://"), "neither the name nor the URL"),
        ):
            with pytest.raises(gpuloc.InputError, match=words):
                gpuloc.download(provider=url, out=tmp_path, **ASKED)
    assert not waits


def test_the_command_shows_progress_and_the_next_step(centre, tmp_path):
    words = f"download --latitude 45 --longitude 7 --radius-km 30 --provider {centre.url}/fdsnws/"
    words += " --start 2020-03-01 --end 2020-03-02"
    done = CliRunner().invoke(cli, [*words.split(), "--out", str(tmp_path)])
    assert "Downloading: 12/12" in done.stderr
    assert "4 channels of 3 stations" in done.stdout and "gpuloc scan" in done.stdout


@pytest.mark.slow
def test_iceland_dike_after_a_kill_scans_as_the_local_files_do(real_data, tmp_path):
    case, out = real_data / "iceland-dike", tmp_path / "out"
    with (case / "stations.csv").open() as file:
        rows = list(csv.reader(file))[1:]
    data = b"".join(path.read_bytes() for path in sorted((case / "waveforms").iterdir()))
    with DataCentre(data, {row[1]: tuple(map(float, row[2:])) for row in rows}) as centre:
        command = [
            sys.executable,
            "-m",
            "gpuloc",
            "download",
            "--provider",
            centre.url,
            "--out",
            out,
        ]
        command += ["--latitude=64.8", "--longitude=-16.9", "--radius-km=40"]
        command += ["--start=2014-08-24T00:00", "--end=2014-08-24T00:11"]
        centre.longest_s = 400

        def kill(service, query):
            if len(stations_asked(centre)) == 18:
                process.kill()
                process.wait()

        centre.fault, process = kill, subprocess.Popen(command)
        assert process.wait() < 0
        assert len(list(out.glob("waveforms/*/*.mseed"))) == 5
        centre.fault = lambda service, query: None
        centre.requests.clear()
        assert CliRunner().invoke(cli, list(map(str, command[3:]))).exit_code == 0
        assert len(set(stations_asked(centre))) == 7

    local = {"waveforms": case / "waveforms", "stations": case / "stations.csv"}
    for name, inputs in (("downloaded", {}), ("local", local)):
        gpuloc.scan(out / "gpuloc.toml", out=tmp_path / name, figures=False, threads=1, **inputs)
    downloaded, local = (
        (tmp_path / name / "events.csv").read_text() for name in ("downloaded", "local")
    )
    assert downloaded == local and len(local.splitlines()) > 20
