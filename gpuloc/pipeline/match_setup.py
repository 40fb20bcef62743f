"""What `match` decides before it starts, and what it writes beside the catalogue."""

import logging
import math
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np

from gpuloc.core.arrays import FloatArray, IntArray
from gpuloc.core.errors import InputError
from gpuloc.core.event import Event
from gpuloc.core.time import Clock, merge_spans
from gpuloc.core.units import few, round_to_digits, with_unit
from gpuloc.formats.tabular.cells import protect
from gpuloc.formats.tabular.table import write_table
from gpuloc.pipeline.parameters import choose_band
from gpuloc.pipeline.views import save_timeline
from gpuloc.plotting.timeline import MAX_BINS, Timeline
from gpuloc.project.inputs import Project
from gpuloc.signal.filters import passes
from gpuloc.templates.detections import Detections
from gpuloc.templates.plan import LEAD_PERIODS, MatchPlan
from gpuloc.templates.tuning import tuned

logger = logging.getLogger(__name__)

BATCH = 64
"""The most templates that a process holds."""
BLOCK = 2**15
"""The most origins that a task searches, in samples."""
_SAMPLES_A_PERIOD = 4
"""At the band's upper corner."""


def plan_match(project: Project, catalog: Sequence[Event]) -> tuple[MatchPlan, dict[str, str]]:
    """Return the plan, and the reason for each channel or station that it leaves out."""
    config, held = project.config.match, project.archive.channels
    if project.config.signal.function == "as-is":
        raise InputError(
            'matching needs ground motion, and function = "as-is" says that these are not.',
            remedy="Use a configuration that names the waveforms themselves.",
        )
    band_hz = config.band_hz or choose_band(project)
    slow = [channel for channel in project.channels if not passes(band_hz, held[channel].rate_hz)]
    dropped = project.selection.dropped | {str(c): "its rate is too low for the band" for c in slow}
    columns = {(e.station, e.phase): n for n, e in enumerate(project.times.station_phases)}
    own = {
        station: kept
        for station, channels in project.matched.items()
        if (kept := [channel for channel in channels if channel not in slow])
    }
    if not own:
        raise InputError(
            f"band_hz starts at {with_unit(band_hz[0], 'Hz')}, too high for the records.",
            place="[match]",
            remedy="Lower it, or leave it out.",
        )
    channels = [channel for kept in own.values() for channel in kept]
    components = np.full((len(own), max(map(len, own.values()))), -1, np.int32)
    components[np.arange(components.shape[1]) < np.c_[list(map(len, own.values()))]] = range(
        len(channels)
    )
    fastest_hz = max(held[channel].rate_hz for channel in channels)
    clock = Clock.from_rate(min(round_to_digits(_SAMPLES_A_PERIOD * band_hz[1]), fastest_hz))
    period_s = 1 / math.sqrt(math.prod(band_hz))
    if (window_s := config.window_s) and not 3 * LEAD_PERIODS <= window_s / period_s <= 1000:
        limits = with_unit((3 * LEAD_PERIODS * period_s, 1000 * period_s), "s", " to ")
        raise InputError(
            f"window_s, {with_unit(window_s, 's')}, does not suit the band.",
            place="[match]",
            remedy=f"Give from {limits}, or leave it out.",
        )
    plan = MatchPlan(
        band_hz=band_hz,
        clock=clock,
        times=project.times.select([columns[s, phase] for phase in "PS" for s in own]),
        channels=tuple(channels),
        components=components,
        radius_m=config.radius_m,
        min_snr=config.min_snr,
        min_stations=project.config.imaging.min_stations,
    )
    for reason in dict.fromkeys(dropped.values()):
        logger.warning(
            "left out %s: %s.", few([n for n in dropped if dropped[n] == reason]), reason
        )
    return tuned(plan, project.archive, catalog, window_s), dropped


def batches(rows: IntArray, travel: FloatArray) -> Iterator[tuple[int, ...]]:
    """Yield batches of neighbours, by halving events along the travel time that varies most."""
    if len(rows) <= BATCH:
        yield tuple(sorted(rows.tolist()))
        return
    order = np.argsort(travel[rows, np.ptp(travel[rows], axis=0).argmax()], kind="stable")
    for half in np.array_split(rows[order], 2):
        yield from batches(half, travel)


def origin_blocks(spans: Sequence[tuple[int, int]]) -> list[tuple[int, int]]:
    """Cut half-open runs of samples at the multiples of `BLOCK`.

    >>> origin_blocks([(-5, 3), (2, 9)])
    [(-5, 0), (0, 9)]
    """
    return [
        (max(first, block * BLOCK), min(stop, (block + 1) * BLOCK))
        for first, stop in merge_spans(span for span in spans if span[0] < span[1])
        for block in range(first // BLOCK, (stop - 1) // BLOCK + 1)
    ]


def write_templates(
    path: Path, catalog: Sequence[Event], snr: FloatArray, reasons: Sequence[str], counts: IntArray
) -> None:
    """Write a row for each given event: the new events that it found, or why it was no template."""
    rows = (
        (protect(event.id), "" if math.isnan(own) else f"{own:.3g}", "" if why else str(count), why)
        for event, own, why, count in zip(catalog, snr, reasons, counts, strict=True)
    )
    write_table(path, ("event_id", "snr", "new_events", "reason"), rows)


def save_timelines(
    folder: Path,
    project: Project,
    clock: Clock,
    blocks: Sequence[tuple[int, int]],
    detections: Detections,
    threshold: float,
) -> None:
    """Keep, for the report, the significance of the strongest detections and who was recording."""
    held = project.archive.channels
    recorded = {
        station.name: np.array(merge_spans(span for c in own for span in held[c].spans_ns))
        for station, own in project.matched.items()
    }
    detections = detections[np.argsort(detections["origin"])]
    for first, stop in blocks:
        step = math.ceil((stop - first) / MAX_BINS)
        own = detections[slice(*np.searchsorted(detections["origin"], (first, stop)))]
        value = np.zeros(math.ceil((stop - first) / step), np.float32)
        np.maximum.at(value, (own["origin"] - first) // step, own["significance"])
        ends_ns = clock.time_ns(first), clock.time_ns(stop)
        within = {name: spans.clip(*ends_ns) for name, spans in recorded.items()}
        spans_ns = {
            name: [(start, end) for start, end in spans[spans[:, 0] < spans[:, 1]].tolist()]
            for name, spans in within.items()
        }
        level = np.full_like(value, threshold)
        save_timeline(folder, Timeline(*ends_ns, step * clock.period_ns, value, level, spans_ns))
