"""Where packets come from. A feed yields them in batches, and ends when its waveforms do."""

import time
from collections.abc import Callable, Generator, Mapping, Sequence
from contextlib import closing
from typing import Any, NamedTuple

from gpuloc.core.records import Segment
from gpuloc.core.time import to_ns
from gpuloc.formats.waveforms.seedlink import SeedLinkStream
from gpuloc.pipeline.plan import ImagingPlan
from gpuloc.project.inputs import Project
from gpuloc.runtime.log import stage

_TICK_S = 0.2
_READ_SAMPLES = 1024
"""Of the characteristic functions: how much a replay reads at once."""


class Delivery(NamedTuple):
    """The packets that have come since the last batch."""

    packets: Sequence[Segment]
    link: Mapping[str, Any] = {}
    """Describes the feed, for the status."""
    complete_ns: int | None = None
    """A replay knows that no more will come before this time."""
    connected_s: float | None = None
    """For how long a server has been connected."""


Feed = Generator[Delivery, None, None]


def replayed(
    project: Project,
    plan: ImagingPlan,
    spans_ns: Sequence[tuple[int, int]],
    seen_ns: int,
    speed: float,
) -> Feed:
    """Read spans of an archive at a multiple of real time. Unpaced at 0, and before ``seen_ns``."""
    link = {"feed": f"replay at {speed:g}×" if speed else "replay, unpaced"}
    for now_ns, last_ns in spans_ns:
        paced_ns, began = max(now_ns, seen_ns), time.monotonic()
        while now_ns < last_ns:
            until_ns = min(now_ns + _READ_SAMPLES * plan.clock.period_ns, last_ns)
            if speed and until_ns > paced_ns + to_ns(speed * (time.monotonic() - began)):
                time.sleep(_TICK_S)
                until_ns = min(until_ns, paced_ns + to_ns(speed * (time.monotonic() - began)))
            with stage("read"):
                packets = project.archive.read(now_ns, until_ns, plan.all_channels)
            yield Delivery(packets, link, complete_ns=(now_ns := until_ns))


def streamed(stream: SeedLinkStream, since: Callable[[], int | None]) -> Feed:
    """Read a SeedLink server. Each connection starts at the time that ``since`` then gives."""
    with closing(stream.batches(_TICK_S, since)) as batches:
        for packets in batches:
            link = {"feed": f"{stream.address}, {stream.state}", **stream.counts}
            yield Delivery(packets, link, connected_s=time.monotonic() - stream.connected_at)
