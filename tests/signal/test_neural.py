import pickle
import sys
from itertools import pairwise

import numpy as np
import pytest
from scipy.signal import butter, sosfilt

from gpuloc.core.errors import InputError
from gpuloc.core.records import ChannelId, Segment
from gpuloc.core.time import NS_PER_S, Clock, to_ns
from gpuloc.formats.waveforms.archive import open_archive
from gpuloc.signal.components import sensors
from gpuloc.signal.neural import Annotator
from gpuloc.signal.onnx_picker import OnnxPicker
from tests.tiny_picker import SAMPLES, write_picker

CLOCK = Clock.from_rate(100)


@pytest.fixture
def annotator(tmp_path):
    return lambda highpass_hz=1.0, threads=1, **options: Annotator(
        OnnxPicker.open(write_picker(tmp_path / "tiny.onnx", **options)),
        CLOCK,
        highpass_hz,
        threads,
    )


def channel(letter):
    return ChannelId("XX", "A", "", f"HH{letter}")


def noise(letters="ZNE", seconds=60):
    rng = np.random.default_rng(0)
    return [Segment(channel(c), 0, 100.0, rng.normal(size=100 * seconds)) for c in letters]


def by_phase(annotator, segments, start_s=0, end_s=60):
    found = {"P": [], "S": []}
    for segment in annotator.annotate(segments, to_ns(start_s), to_ns(end_s)):
        found[segment.channel.code[-1]].append(segment)
    return found


def spans_s(segments):
    return [(s.start_ns / NS_PER_S, s.end_ns / NS_PER_S) for s in segments]


@pytest.mark.parametrize("options", [{}, {"channels_last": True, "batch": 3}])
def test_probabilities_are_the_mean_of_the_windows_middles(annotator, options):
    records = [Segment(s.channel, 0, 100.0, 1e4 + np.cumsum(s.data)) for s in noise()]
    motion = sosfilt(butter(4, 1, "high", fs=100, output="sos"), [s.data for s in records])
    each = np.full((8, 2, 6000), np.nan)
    for number, first in enumerate(range(0, 8 * 601, 601)):
        window = motion[:, first : first + SAMPLES]
        z, n, e = ((window.T - window.mean(axis=1)) / window.std(axis=1)).T[:, 100:-100]
        each[number, :, first + 100 : first + 1101] = np.tanh([z**2 / 50, (n**2 + e**2 / 4) / 50])
    found = by_phase(annotator(**options), records, 20, 45)
    for (segment,), expected in zip(
        found.values(), np.nanmean(each[..., 2000:4500], 0), strict=True
    ):
        assert segment.data == pytest.approx(expected, abs=1e-4)


@pytest.mark.parametrize("rate_hz", [20, 40, 49.9986, 100, 200, 250])
def test_a_pulse_keeps_its_time_at_any_rate(annotator, rate_hz):
    times_s = 0.0137 + np.arange(int(60 * rate_hz)) / rate_hz
    data = 1000 + np.exp(-(((times_s - 31.42) / 0.15) ** 2)) + 1e-3 * np.sin(9 * times_s)
    records = [Segment(channel("Z"), to_ns(times_s[0]), rate_hz, data)]
    (p,) = by_phase(annotator(0.0), records, 30, 33)["P"]
    assert 30 + np.average(np.arange(300) / 100, weights=p.data**2) == pytest.approx(
        31.42, abs=0.006
    )


def test_what_the_picker_cannot_hold_is_not_aliased(annotator):
    times_s = np.arange(12_000) / 200
    data = np.sin(20 * times_s) + 30 * np.exp(-((times_s - 30) ** 2)) * np.sin(
        2 * np.pi * 90 * times_s
    )
    (p,) = by_phase(annotator(), [Segment(channel("Z"), 0, 200.0, data)], 20, 40)["P"]
    assert p.data.max() < 0.05


def test_components_reach_the_rows_that_the_file_names(annotator):
    records = noise("Z12")
    records[1].data[3000] = 100
    usual, turned = (
        {phase: own[0].data[2950] for phase, own in by_phase(picker, records).items()}
        for picker in (annotator(), annotator(component_order="NZE"))
    )
    assert usual["S"] > 0.99 > 0.5 > usual["P"]
    assert turned["P"] > 0.99 > 0.5 > turned["S"]


def test_two_sets_of_components_are_two_sensors():
    found = sensors([channel(letter) for letter in "123ENZ"] + [ChannelId("", "B", "", "X")])
    assert ["".join(c.code[-1] for c in sensor.channels) for sensor in found] == ["ZNE", "312", "X"]


def test_dips_and_location_codes_do_not_mix_up_components():
    (tilted,) = sensors(map(channel, "123"), {"HH2": (0, -90)})
    assert "".join(c.code[-1] for c in tilted.channels) == "213"
    whole = [channel(letter)._replace(location="10") for letter in "ZNE"]
    assert [s.channels for s in sensors([channel("Z"), *whole])] == [whole, [channel("Z")]]
    split = [channel("Z"), *whole[1:]]
    assert [sensor.channels for sensor in sensors(split)] == [split]


def test_gaps_flat_stretches_and_short_cuts_give_no_probability(annotator):
    (whole,) = noise("Z")
    whole.data[4000:4300] = 0
    dead = Segment(channel("N"), 0, 100.0, np.full(6000, 5))
    found = by_phase(annotator(), [whole.cut(1000, 1300), whole.cut(2000, 5000), dead])
    assert spans_s(found["P"]) == [(10.5, 13), (20.5, 40), (43.5, 50)]
    assert not any(segment.data.any() for segment in found["S"])
    # A short cut is scaled by its own deviation, not by that of a window of mostly zeros.
    assert found["P"][0].data.mean() == pytest.approx(1 / 50, rel=0.2)


def test_later_or_other_records_replace_a_remembered_window(annotator):
    picker, records = annotator(), noise()
    by_phase(picker, [segment.cut(0, 4000) for segment in records])
    by_phase(picker, records[:1])
    again, fresh = (by_phase(own, records)["S"][0].data for own in (picker, annotator()))
    assert np.array_equal(again, fresh)


def test_phasenet_gives_the_same_bits_however_time_is_cut(real_data, caplog):
    archive = open_archive(real_data / "iceland-dike" / "waveforms")
    channels, start_ns = list(archive.channels)[:6], archive.span_ns[0] + 60 * NS_PER_S
    picker = OnnxPicker.open(real_data / "phasenet" / "original.onnx")
    assert "PhaseNet's hold: component_order = ENZ" in caplog.text
    annotator = Annotator(picker, CLOCK, 1.0, threads=2)

    def joined(annotator, *edges_s):
        rows = {}
        for span_s in pairwise(edges_s):
            span_ns = [start_ns + to_ns(edge_s) for edge_s in span_s]
            records = archive.read(*annotator.window_ns(*span_ns), channels)
            for segment in annotator.annotate(records, *span_ns):
                rows.setdefault(segment.channel, []).extend(segment.data)
        return rows

    whole = joined(annotator, 0, 100)
    assert max(map(max, whole.values())) > 0.8
    assert joined(pickle.loads(pickle.dumps(annotator)), 0, 0.01, 21.3, 77, 100) == whole


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"labels": "N,P,S"}, r"an array of \(1, 2, 1201\), not \(1, 3, 1201\)"),
        ({"labels": "A,B"}, "its labels is 'A,B'"),
        ({"sampling_rate": "None"}, "its sampling_rate is 'None'"),
        ({"component_order": "Z"}, r"not one array of \(windows, 1, samples\)"),
        ({"squash": "Log"}, "not probabilities"),
    ],
)
def test_a_network_of_another_kind_is_refused(annotator, options, message):
    with pytest.raises(InputError, match=rf"tiny\.onnx: .*{message}"):
        annotator(**options)


def test_a_missing_file_or_extra_is_named(tmp_path, monkeypatch):
    with pytest.raises(InputError, match=r"a\.onnx: not found"):
        OnnxPicker.open(tmp_path / "a.onnx")
    (tmp_path / "a.pt").write_bytes(b"PK\x03\x04 torch weights")
    with pytest.raises(InputError, match=r"a\.pt: this is no ONNX model.*docs/neural\.md"):
        OnnxPicker.open(tmp_path / "a.pt")
    monkeypatch.setitem(sys.modules, "onnxruntime", None)
    with pytest.raises(InputError, match=r"^this needs onnxruntime.*pip install .*\[neural\]'$"):
        OnnxPicker.open(tmp_path / "a.pt")


@pytest.mark.parametrize("has_gpu", [False, True])
def test_the_provider_that_really_runs_is_named(tmp_path, monkeypatch, caplog, has_gpu):
    runtime = pytest.importorskip("onnxruntime")
    write_picker(path := tmp_path / "picker.onnx")
    OnnxPicker.open(path)  # Its session is kept, and is the CPU's.
    listed = ["CUDAExecutionProvider"] * has_gpu + ["CPUExecutionProvider"]
    monkeypatch.setattr(runtime, "get_available_providers", lambda: listed)
    with caplog.at_level("INFO", "gpuloc"):
        OnnxPicker.open(path)
    assert "runs on onnxruntime's CPUExecutionProvider" in caplog.messages[-1]
    assert ("CUDAExecutionProvider could not start" in caplog.text) == has_gpu
