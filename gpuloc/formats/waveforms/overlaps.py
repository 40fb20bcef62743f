"""Traces of one channel that overlap: copies of the same samples, or two different signals."""

import logging
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from gpuloc.core.records import ChannelId
from gpuloc.core.time import NS_PER_S, format_time
from gpuloc.core.units import few
from gpuloc.formats.waveforms.runs import Chain, FilePart, SampleRun, Samples

_OVERLAPS_COMPARED, _SAMPLES_COMPARED = 3, 200
_Runs = Sequence[tuple[int, SampleRun]]
"""Each with the number of its file."""

logger = logging.getLogger(__name__)


def warn_of_overlaps(
    name: str,
    runs: Mapping[ChannelId, _Runs],
    chains: Mapping[ChannelId, Sequence[Chain]],
    files: Sequence[Any],
) -> None:
    """Say where more than a second, or a tenth of a channel, was recorded twice."""
    copies, conflicts = [], []
    for channel, own in runs.items():
        total_s = sum(run.count / run.rate_hz for _, run in own)
        used_s = sum(chain.sampling.count / chain.sampling.rate_hz for chain in chains[channel])
        if total_s - used_s > min(1.0, 0.1 * total_s):
            if conflict := _conflict(own, files):
                conflicts.append(f"{channel} ({conflict})")
            else:
                copies.append(str(channel))
    if copies:
        logger.warning("%s: %s: traces overlap. The earlier one is used.", name, few(copies))
    if conflicts:
        logger.warning(
            "%s: two different signals have the id %s. The one that starts first is used, and the "
            "metadata may be the other's. Remove one, or give it another location code.",
            name,
            few(conflicts, 3),
        )


def _conflict(runs: _Runs, files: Sequence[Any]) -> str:
    """Compare samples in a channel's longest overlaps. If they differ, say where they are."""
    reaching, *later = sorted(runs, key=lambda item: item[1].start_ns)
    overlaps = []
    for file, run in later:
        length_ns = min(reaching[1].end_ns, run.end_ns) - run.start_ns
        overlaps.append((length_ns, [reaching, (file, run)]))
        if run.end_ns > reaching[1].end_ns:
            reaching = file, run
    for length_ns, pair in sorted(overlaps, key=lambda item: -item[0])[:_OVERLAPS_COMPARED]:
        middle_ns = pair[1][1].start_ns + length_ns // 2
        half = min(run.rate_hz for _, run in pair) * length_ns / NS_PER_S / 2
        if (count := min(_SAMPLES_COMPARED, int(half) - 1)) < 5:
            continue
        one, other = (
            files[file].read([FilePart(run, run.index(middle_ns), run.index(middle_ns) + count)])[0]
            for file, run in pair
        )
        if not _is_same_signal(one, other):
            names = dict.fromkeys(Path(getattr(files[file], "path", "")).name for file, _ in pair)
            return f"at {format_time(middle_ns)}" + f", in {' and '.join(names)}" * any(names)
    return ""


def _is_same_signal(one: Samples, other: Samples) -> bool:
    """Tell whether samples are copies, but for rounding and a shift of one."""
    one, other = (np.ma.filled(each.astype(float), np.nan) for each in (one, other))
    limit = 0.01 * np.ptp(np.nan_to_num(one))
    shifted = (other[1 + shift : len(other) - 1 + shift] for shift in (0, -1, 1))
    return any(not (np.abs(one[1:-1] - each) > limit).any() for each in shifted)
