"""ObsPy's streams, and the files that only ObsPy reads."""

import threading
import warnings
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from gpuloc.core.records import ChannelId
from gpuloc.core.time import NS_PER_S
from gpuloc.formats.waveforms import sac, seg2, segy
from gpuloc.formats.waveforms.receivers import name_traces
from gpuloc.formats.waveforms.runs import Contents, Damaged, SampleRun, Samples

Loaded = tuple[Contents, list[Samples]]
"""Runs, and the samples of each by its number."""

# These have no signature, so ObsPy's tests for them pass on some files of other kinds.
_UNSIGNED = ("SU", "WIN", "Y", "WAV", "GCF", "DMX", "CYBERSHAKE", "ALSEP")
_UNNAMED = "its channels have no names, so each three are taken as X, Y and the vertical Z."
_OBSPY = threading.Lock()


def load(path: Path) -> Loaded | None:
    """Read a whole file in any format of ObsPy's but its pickles; None if it is in none.

    The plug-ins are called directly, for `obspy.read` takes some names as URLs or patterns.
    """
    from obspy.core.util.base import ENTRY_POINTS
    from obspy.core.util.misc import buffered_load_entry_point

    with _OBSPY, warnings.catch_warnings():
        warnings.simplefilter("ignore")
        for name, entry in ENTRY_POINTS["waveform"].items():
            if name == "PICKLE":
                continue
            plugin, is_it = (entry.dist.name, f"obspy.plugin.waveform.{name}"), False
            try:
                if is_it := buffered_load_entry_point(*plugin, "isFormat")(str(path)):
                    stream = buffered_load_entry_point(*plugin, "readFormat")(str(path))
                    return from_stream(stream)
            except Exception as error:  # The plug-ins raise bare exceptions.
                if is_it and not name.startswith(_UNSIGNED):
                    raise Damaged(f"it cannot be read as {name}: {error}") from error
    return None


def from_stream(stream: Any) -> Loaded:
    """Return the runs of a stream's numeric traces, with any geometry that their headers keep."""
    traces = [
        trace
        for trace in stream
        if trace.data.dtype.kind in "iuf" and 0 < trace.stats.sampling_rate <= NS_PER_S
    ]
    data = [trace.data for trace in traces]
    runs = [_run(number, trace) for number, trace in enumerate(traces)]
    if not traces or any(trace.stats.station for trace in traces):
        evt = [trace.stats for trace in traces if "kinemetrics_evt" in trace.stats]
        is_guess = any(stats.channel.isdigit() and not _evt_name(stats) for stats in evt)
        return Contents(runs, [_UNNAMED] if is_guess else []), data
    if all("seg2" in trace.stats for trace in traces):
        return seg2.describe(traces), data
    if all("segy" in trace.stats or "su" in trace.stats for trace in traces):
        return _exploration_contents(stream, traces), data
    return Contents(name_traces(runs, [run.start_ns for run in runs]), []), data


def _run(number: int, trace: Any) -> SampleRun:
    stats = trace.stats
    header = stats.get("sac") or stats.get("knet", {})
    return SampleRun(
        stats.starttime.ns,
        float(stats.sampling_rate),
        len(trace.data),
        channel=ChannelId(stats.network, stats.station, stats.location, _code(stats)),
        number=number,
        place=sac.place(header),
        orientation_deg=sac.orientation(header),
    )


def _code(stats: Any) -> str:
    """Return a channel's code. ObsPy numbers those of Kinemetrics from 0, whatever their names."""
    if "kinemetrics_evt" not in stats or not stats.channel.isdigit():
        return str(stats.channel)
    sensor, axis = divmod(int(stats.channel), 3)
    number = sensor + 1 if stats.kinemetrics_evt.get("nchannels", 3) > 3 else ""
    return f"{number}{_evt_name(stats) or 'XYZ'[axis]}"


def _evt_name(stats: Any) -> str:
    return str(stats.kinemetrics_evt.get("chan_id", "")).strip()


def _exploration_contents(stream: Any, traces: Sequence[Any]) -> Contents:
    raw = [(trace.stats.get("segy") or trace.stats.su).trace_header for trace in traces]
    headers = [
        {key: int(getattr(header, name, 0)) for key, (_, name) in segy.FIELDS.items()}
        for header in raw
    ]
    sizes = [(float(f"{trace.stats.sampling_rate:.15g}"), len(trace.data)) for trace in traces]
    file_header = getattr(stream, "stats", {}).get("binary_file_header", {})
    runs, notes = segy.describe(headers, sizes, file_header.get("measurement_system", 0))
    # The trace's own start holds, for it may have been trimmed. ObsPy leaves out only the delay.
    starts_ns = [traces[run.number].stats.starttime.ns for run in runs]
    timed = [
        replace(run, start_ns=start_ns + segy.delay_ns(headers[run.number]))
        for run, start_ns in zip(runs, starts_ns, strict=True)
    ]
    return Contents(timed, notes)
