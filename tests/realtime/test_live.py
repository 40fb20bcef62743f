import json
import math
import os
import shutil
import signal
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from click.testing import CliRunner

import gpuloc
from gpuloc.cli.group import gpuloc as cli
from gpuloc.formats.events.catalog import read_catalog
from gpuloc.formats.times import parse_time
from gpuloc.realtime.state import LiveState
from gpuloc.runtime.manifest import read_record
from gpuloc.signal.synthetic import SyntheticSource
from tests.realtime import scene
from tests.realtime.server import Server, records_of, shuffled
from tests.streams import as_stream

WHOLE = scene.segments()


@pytest.fixture(scope="module")
def config(tmp_path_factory):
    folder = tmp_path_factory.mktemp("project")
    as_stream(WHOLE).write(folder / "records.mseed")
    return scene.write_project(folder)


@pytest.fixture(scope="module")
def replayed(config):
    messages = []
    result = gpuloc.live(config, replay=True, speed=0, on_message=messages.append)
    return result.events, messages


def pushed(config, packets, batch=16, out=None, finish=True):
    with gpuloc.LiveLocator(config, out=out) as locator:
        batches = (packets[at : at + batch] for at in range(0, len(packets), batch))
        messages = [message for some in batches for message in locator.push(as_stream(some))]
        messages += locator.finish() if finish else []
    return locator, messages


def story(messages):
    return sorted((m["event_id"], m["type"], m["data_time"], m["stations"]) for m in messages)


def posted(out):
    return [json.loads(line) for line in (out / "messages.jsonl").read_text().splitlines()]


def test_each_event_has_an_early_alert_and_a_final_under_one_id(replayed):
    events, messages = replayed
    scene.assert_found(events)
    sites_m = np.array([station.place.xyz for station in scene.STATIONS])
    for event, source in zip(events, scene.SOURCES, strict=True):
        own = [message for message in messages if message["event_id"] == event.id]
        assert (own[0]["type"], own[-1]["type"]) == ("alert", "final")
        assert {message["type"] for message in own[1:-1]} == {"update"}
        sixth_s = source.time_s + np.sort(np.linalg.norm(sites_m - source.xyz_m, axis=1))[5] / 6000
        assert (parse_time(own[0]["data_time"]) - scene.START_NS) / 1e9 < sixth_s + 2
        errors_m = [math.dist((m["x_m"], m["y_m"]), source.xyz_m[:2]) for m in own]
        assert errors_m[0] < 5000 and errors_m[-2] < 2500
    assert {message["event_id"] for message in messages} == {event.id for event in events}


def test_the_events_are_those_of_scan(config, replayed):
    for event, scanned in zip(replayed[0], gpuloc.scan(config).events, strict=True):
        assert np.linalg.norm(event.place.xyz - scanned.place.xyz) < 400
        assert abs(event.magnitude.value - scanned.magnitude.value) < 0.1


def test_packet_size_order_and_repeats_change_nothing(config, replayed):
    locator, messages = pushed(config, shuffled(scene.packets(WHOLE, 77), within_s=5), batch=5)
    scene.assert_same(locator.close().events, replayed[0])
    assert story(messages) == story(replayed[1])
    totals = locator.status["totals"]
    assert totals["repeated"] and totals["out_of_order"]
    assert totals["late"] == totals["missing_s"] == 0
    with pytest.raises(gpuloc.GpulocError, match="closed"):
        locator.push(as_stream(WHOLE))


def test_the_ring_gives_the_same_events(tmp_path, replayed):
    config = scene.write_project(tmp_path, 'frames = "scatter"')
    result = gpuloc.live(config, replay=True, speed=0, waveforms=as_stream(WHOLE))
    scene.assert_same(result.events, replayed[0])


def test_seedlink_with_reordering_and_disconnects_gives_the_same(config, replayed):
    pytest.importorskip("seedlink_client")
    records = shuffled(records_of(WHOLE), within_s=4)
    messages, statuses = [], []
    with Server(records, hang_ups=[130, 300]) as server:
        result = gpuloc.live(
            config, seedlink=server.address, on_message=messages.append, on_status=statuses.append
        )
    scene.assert_same(result.events, replayed[0])
    assert story(messages) == story(replayed[1])
    assert statuses[-1]["reconnects"] == 2


def test_stations_come_and_go_and_one_has_a_wrong_clock(config):
    def fate(packet):
        station, time_s = packet.channel.station, (packet.start_ns - scene.START_NS) / 1e9
        if (station == "S0" and time_s < 30) or (station == "S1" and time_s >= 40):
            return []
        is_wrong = station == "S2" and 26 <= time_s < 36
        return [replace(packet, start_ns=packet.start_ns + is_wrong * 86_400 * 10**9)]

    locator, _ = pushed(config, [sent for p in scene.packets(WHOLE, 80) for sent in fate(p)])
    result, stations = locator.close(), locator.status["stations"]
    scene.assert_found(result.events)
    first, second = ({pick.station for pick in event.picks} for event in result.events)
    assert (first - second, second - first) == ({"XX.S1"}, {"XX.S0"})
    assert (stations["XX.S1"]["delay_s"], stations["XX.S1"]["missing_s"]) == (30, 60)
    assert (stations["XX.S2"]["wrong_clock"], stations["XX.S2"]["missing_s"]) == (10, 20)
    assert any("XX.S2: its clock" in warning for warning in result.warnings)


def test_an_alert_that_the_full_frames_do_not_bear_out_is_retracted(tmp_path):
    config = scene.write_project(tmp_path, "[imaging]\nthreshold = 50")
    locator, messages = pushed(config, scene.packets(WHOLE, 200)[: 16 * 7])
    assert not locator.close().events
    assert (messages[0]["type"], messages[-1]["type"]) == ("alert", "retraction")
    assert len({message["event_id"] for message in messages}) == 1


def test_a_checkpoint_of_format_1_gives_its_open_alert_an_ending(config, tmp_path):
    shutil.copytree(Path(__file__).parents[1] / "samples" / "live-1", tmp_path / ".unfinished")
    quiet = scene.segments([], 20, scene.START_NS + 60 * 10**9)
    _, messages = pushed(config, scene.packets(quiet, 200), out=tmp_path)
    assert [(m["type"], m["event_id"]) for m in messages] == [("retraction", "20231114-221340.000")]


def test_a_month_of_silence_is_passed_over(config):
    later_ns = scene.START_NS + 30 * 86_400 * 10**9
    days = (scene.segments(scene.SOURCES[:1], 30, ns) for ns in (scene.START_NS, later_ns))
    locator, _ = pushed(config, [packet for day in days for packet in scene.packets(day, 200)])
    first, second = locator.close().events
    scene.assert_found([first], scene.SOURCES[:1])
    scene.assert_found([second], scene.SOURCES[:1], later_ns)


def test_a_crash_between_writing_and_announcing_loses_and_repeats_nothing(
    config, replayed, tmp_path, monkeypatch
):
    write, packets = LiveState.write, scene.packets(WHOLE, 200)

    def crash(self, event):
        write(self, event)
        raise SystemExit

    with monkeypatch.context() as patch, pytest.raises(SystemExit):
        patch.setattr(LiveState, "write", crash)
        pushed(config, packets, out=tmp_path)
    assert len(read_catalog(tmp_path)) == 1
    locator, _ = pushed(config, packets, out=tmp_path)
    scene.assert_same(locator.close().events, replayed[0])
    told = [(message["event_id"], message["type"]) for message in posted(tmp_path)]
    assert sorted(told) == sorted((m["event_id"], m["type"]) for m in replayed[1])


def test_ctrl_c_leaves_a_usual_folder_and_seedlink_resumes(config, replayed, tmp_path):
    pytest.importorskip("seedlink_client")
    records, signals = records_of(WHOLE), []

    def interrupt(status):
        if status["events"] and not signals:
            signals.append(signal.SIGINT)
            assert read_record(tmp_path).job == "live"
            os.kill(os.getpid(), signal.SIGINT)

    impatient = gpuloc.load_config(config)
    impatient = impatient.model_copy(
        update={"live": impatient.live.model_copy(update={"latency_s": 0.3})}
    )
    with Server(records[:-64], 3, ends=False) as server:
        first = gpuloc.live(impatient, seedlink=server.address, out=tmp_path, on_status=interrupt)
    assert len(first.events) == len(read_catalog(tmp_path)) == 1
    with Server(records, 3, port=server.port) as server:
        server.present = len(records) - 32
        second = gpuloc.live(config, seedlink=server.address, out=tmp_path)
    assert "DATA" not in server.commands
    scene.assert_same(second.events, replayed[0])
    assert story(posted(tmp_path)) == story(replayed[1])
    assert first.events[0].id in gpuloc.report(tmp_path).read_text(encoding="utf-8")
    assert len(gpuloc.read_picks(tmp_path)) == 2


def test_the_command_prints_only_json_and_keeps_its_results(config, replayed, tmp_path):
    command = ["live", str(config), "--out", str(tmp_path), "--replay", "--speed", "200"]
    done = CliRunner().invoke(cli, command)
    assert story(map(json.loads, done.stdout.splitlines())) == story(replayed[1])
    assert "2 events located" in done.stderr
    assert json.loads((tmp_path / "status.json").read_text())["events"] == 2
    again = CliRunner().invoke(cli, command)
    assert (again.exit_code, "already finished" in again.stderr) == (2, True)
    assert CliRunner().invoke(cli, [*command, "--overwrite"]).exit_code == 0
    assert story(posted(tmp_path)) == story(replayed[1])


@pytest.mark.parametrize(
    ("options", "remedy"),
    [({}, "either"), ({"replay": True, "speed": -1}, "unpaced")],
)
def test_a_wrong_feed_is_refused_before_anything_is_made(config, tmp_path, options, remedy):
    with pytest.raises(gpuloc.InputError, match=remedy):
        gpuloc.live(config, out=tmp_path / "out", **options)
    assert not (tmp_path / "out").exists()


def test_empirical_times_and_a_moho_reflection_work_live(tmp_path):
    """The base model is a fifth too slow, and only the reference events know better."""
    rng = np.random.default_rng(0)
    rows = ["event_id,time,x_m,y_m,depth_km"]
    picks = ["event_id,station,phase,time"]
    for number, xyz_m in enumerate(rng.uniform([-8e3, -8e3, 2e3], [8e3, 8e3, 8e3], (20, 3))):
        rows.append(
            f"e{number},2020-01-01T00:{number:02}:00Z,{xyz_m[0]},{xyz_m[1]},{xyz_m[2] / 1e3}"
        )
        for station in scene.STATIONS:
            for phase, speed in (("P", 6000), ("S", 3500)):
                time_s = np.linalg.norm(station.place.xyz - xyz_m) / speed
                picks.append(
                    f"e{number},{station.name},{phase},2020-01-01T00:{number:02}:{time_s:07.4f}Z"
                )
    (reference := tmp_path / "reference").mkdir()
    (reference / "events.csv").write_text("\n".join(rows))
    (reference / "picks.csv").write_text("\n".join(picks))
    config = scene.write_project(tmp_path, model='reference = "reference"\nmoho_depth_km = 14')
    text = config.read_text().replace("vp_km_s = 6.0", "vp_km_s = 4.8").replace("= 3.5", "= 2.8")
    config.write_text(text)
    source = SyntheticSource((-3000.0, 2000.0, 5000.0), 15.0, 80.0)
    locator, _ = pushed(config, scene.packets(scene.segments([source], 30), 200))
    scene.assert_found(locator.close().events, [source])
