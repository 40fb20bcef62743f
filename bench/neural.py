"""A neural picker: its probabilities against SeisBench's, its events on real records, its cost.

Parts: seisbench, records, with-onset, others, cost.
"""

import logging
import os
import re
import subprocess
import time
from collections.abc import Iterator
from pathlib import Path

import numpy as np

import gpuloc
from bench.harness import ROOT, Figure, data_folder, run_parts, score
from bench.peers import Peer
from gpuloc.core.errors import GpulocError
from gpuloc.core.records import Segment
from gpuloc.core.time import NS_PER_S, Clock
from gpuloc.formats.waveforms.archive import open_archive
from gpuloc.formats.waveforms.writing import write_miniseed
from gpuloc.signal.neural import Annotator
from gpuloc.signal.onnx_picker import OnnxPicker

_SEISBENCH = Peer(
    "seisbench",
    "0.12.6",
    needs=(
        "torch==2.13.0",
        "onnx",
        "obspy",
        "pandas",
        "h5py",
        "tqdm",
        "nest_asyncio",
        "bottleneck",
    ),
)
_TARGETS = {
    ("alpine-fault", "locate"): {"at_most": 0.98},
    ("iceland-dike", "scan"): {"at_least": 25},
    ("ridgecrest-mainshock", "locate"): {"at_most": 1.0},
}
_DAY_S = 86_400


def run(arguments: list[str]) -> Iterator[Figure]:
    logging.getLogger("gpuloc").setLevel(logging.ERROR)
    parts = {"seisbench": _seisbench, "records": _records, "with-onset": _with_onset}
    yield from run_parts(arguments, parts | {"others": _others, "cost": _cost})


def _weights() -> Path:
    return data_folder("phasenet") / "original.onnx"


def _seisbench(folder: Path) -> Iterator[Figure]:
    """Both get the same windows and high-pass: records are cut where a window of ours begins."""
    archive = open_archive(data_folder("iceland-dike") / "waveforms")
    channels = list(archive.channels)
    first_ns, end_ns = max(archive.channels[channels[0]].spans_ns, key=np.ptp)
    for name, step, chosen in (("phasenet", 1501, channels), ("eqtransformer", 3000, channels[:3])):
        step_ns = step * 10**7
        cut = archive.read((first_ns // step_ns + 1) * step_ns, end_ns, chosen)
        write_miniseed(cut, folder / f"{name}.in")
    driver, page = ROOT / "bench" / "drivers" / "peer_annotate.py", ROOT / "docs" / "neural.md"
    done = subprocess.run(
        [_SEISBENCH.python(), driver, _weights().with_suffix(""), folder, page],
        cwd=folder,
        env=os.environ | {"SEISBENCH_CACHE_ROOT": str(folder / "cache")},
        capture_output=True,
        text=True,
    )
    if done.returncode:
        raise GpulocError(f"SeisBench failed:\n{done.stderr[-3000:]}")
    for title, name, path in (
        ("PhaseNet, the published file", "phasenet", _weights()),
        ("PhaseNet, exported as docs/neural.md shows", "phasenet", folder / "phasenet.onnx"),
        ("EQTransformer, untrained, likewise", "eqtransformer", folder / "eqtransformer.onnx"),
    ):
        annotator = Annotator(OnnxPicker.open(path), Clock.from_rate(100), 1.0)
        given, theirs = open_archive(folder / f"{name}.in"), open_archive(folder / f"{name}.mseed")
        # At the ends of a record, SeisBench moves a window and we fill one up.
        edge_ns = annotator.clock.time_ns(2 * annotator.picker.samples)
        span_ns = given.span_ns[0] + edge_ns, given.span_ns[1] - edge_ns
        ours = annotator.annotate(given.read(*given.span_ns, given.channels), *span_ns)
        expected = {
            (s.channel.station, s.channel.code): s.data
            for s in theirs.read(*span_ns, theirs.channels)
        }
        pairs = np.array([(s.data, expected[s.channel.station, s.channel.code[-1]]) for s in ours])
        note = f"over a range of {np.ptp(pairs[:, 1], axis=1).max():.2g}"
        yield Figure(
            f"{title}: from annotate",
            np.ptp(pairs, axis=1).max(),
            at_most=0.01 if name == "phasenet" else None,
            note=note,
        )


def _configured(case: str, folder: Path, more: str = "") -> Path:
    """Write a case's configuration elsewhere, with nothing but the picker added."""
    text = (data_folder(case) / "gpuloc.toml").read_text()
    text = re.sub(r'(?m)^(stations|waveforms|file) = "', rf'\1 = "{data_folder(case)}/', text)
    text = text if "[signal]" in text else f"{text}\n[signal]\n"
    neural = f'[signal]\nfunction = "neural"\npicker = "{_weights()}"\n{more}'
    (folder / "gpuloc.toml").write_text(text.replace("[signal]", neural))
    return folder / "gpuloc.toml"


def _scored(case: str, job: str, folder: Path, more: str = "", **limit: float) -> Figure:
    catalog = [data_folder(case) / "catalog.csv"] if job == "locate" else []
    options = {"out": folder / "out", "overwrite": True, "figures": False, "threads": 1}
    getattr(gpuloc, job)(_configured(case, folder, more), *catalog, **options)
    scores = score(case, folder / "out" / "events.csv", 10 if catalog else 2)
    key = "epicentre_p50_km" if catalog else "found"
    others = ("reported", "epicentre_p50_km", "epicentre_p80_km", "depth_p50_km")
    note = ", ".join(f"{name} {scores[name]:.3g}" for name in others if name != key)
    return Figure(f"{case} {job}: {key}", scores[key], note=f"{note} {more}", **limit)


def _records(folder: Path) -> Iterator[Figure]:
    for (case, job), limit in _TARGETS.items():
        yield _scored(case, job, folder, **limit)


def _with_onset(folder: Path) -> Iterator[Figure]:
    for case, job in _TARGETS:
        yield _scored(case, job, folder, "picker_with_onset = true")


def _others(folder: Path) -> Iterator[Figure]:
    """Microseismic data sets, at their own rate. No setting of the picker was chosen on them."""
    for case in ("brady", "toc2me"):
        yield _scored(case, "locate", folder, "picker_rate_hz = 500")


def _cost(folder: Path) -> Iterator[Figure]:
    """From samples in memory to characteristic functions, in the blocks of a scan."""
    import onnxruntime

    from gpuloc.pipeline.blocks import BlockReader
    from gpuloc.pipeline.plan import ImagingPlan
    from gpuloc.project.inputs import Project

    project = Project.open(_configured("iceland-dike", folder), threads=1)
    plan, rng = ImagingPlan.of(project), np.random.default_rng(0)
    reader, maker = BlockReader(plan, project.archive), plan.cf_maker
    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads = 1
    bare = onnxruntime.InferenceSession(_weights(), options, ["CPUExecutionProvider"])
    batch = rng.standard_normal((8, 3, 3001), np.float32)
    first_ns, last_ns = maker.window_ns(0, 7 * reader.block + reader.length)
    block_days = len(plan.channels) * reader.block * plan.clock.period_s / _DAY_S
    for rate_hz in (100.0, 250.0):
        samples = round((last_ns - first_ns) / NS_PER_S * rate_hz)
        segments = [
            Segment(channel, first_ns, rate_hz, rng.integers(-999, 999, samples, np.int32))
            for channel in maker.channels
        ]
        ours_s, bare_s = [], []
        for start in range(0, 8 * reader.block, reader.block):
            began_s = time.process_time()
            maker.from_segments(segments, start, start + reader.length)
            ours_s.append((time.process_time() - began_s) / block_days)
            began_s = time.process_time()
            for _ in range(8):
                bare.run(None, {"x": batch})
            bare_s.append((time.process_time() - began_s) / 64 * _DAY_S / 15.01)
        ours, alone = np.mean(ours_s[1:]), np.mean(bare_s[1:])  # The first block has no forerunner.
        note = f"{ours:.1f} CPU-s a station-day, against {alone:.1f}"
        limit = 1.4 if rate_hz == 100 else None
        name = f"Cost over the bare network's, records at {rate_hz:g} Hz"
        yield Figure(name, ours / alone, "×", at_most=limit, note=note)
