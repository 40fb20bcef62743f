"""What `match` decides before it starts, and what it writes beside the catalogue."""

import logging
import math
from collections import defaultdict
from collections.abc import Collection, Iterable, Iterator, Sequence
from itertools import accumulate, pairwise
from pathlib import Path

import numpy as np

from gpuloc.core.archive import Archive
from gpuloc.core.arrays import FloatArray, IntArray
from gpuloc.core.errors import InputError
from gpuloc.core.event import Event
from gpuloc.core.records import ChannelId
from gpuloc.core.spans import Spans, subtract
from gpuloc.core.station import Station
from gpuloc.core.time import NS_PER_S, Clock, format_time, merge_spans
from gpuloc.core.times import slowness_s_m
from gpuloc.core.units import few, round_to_digits, with_unit
from gpuloc.formats.tabular.cells import protect
from gpuloc.formats.tabular.table import write_table
from gpuloc.picks.matching import match_picks, name_events
from gpuloc.picks.sites import same_sites
from gpuloc.pipeline.following import FollowedArchive
from gpuloc.pipeline.parameters import choose_band
from gpuloc.pipeline.views import save_timeline
from gpuloc.plotting.timeline import MAX_BINS, Timeline
from gpuloc.project.inputs import Project
from gpuloc.project.responses import load_responses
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
_SAME_SITE_PERIODS = 0.1
"""A station is followed through a move that shifts the S wave by up to this much."""
_BLIND_WINDOWS = 5


def plan_match(
    project: Project, catalog: Sequence[Event]
) -> tuple[MatchPlan, Archive, dict[str, str]]:
    """Return the plan, its waveforms, and the reason for each channel or station left out."""
    config, recorded = project.config.match, project.archive.channels
    if project.config.signal.function == "as-is":
        raise InputError(
            'matching needs ground motion, and function = "as-is" says that these are not.',
            remedy="Use a configuration that names the waveforms themselves.",
        )
    band_hz = config.band_hz or choose_band(project)
    slow = [
        channel for channel in project.channels if not passes(band_hz, recorded[channel].rate_hz)
    ]
    dropped = project.selection.dropped | {str(c): "its rate is too low for the band" for c in slow}
    columns = {(e.station, e.phase): n for n, e in enumerate(project.times.station_phases)}
    usable = {
        station: kept
        for station, channels in project.matched.items()
        if (kept := [channel for channel in channels if channel not in slow])
    }
    if not usable:
        raise InputError(
            f"band_hz starts at {with_unit(band_hz[0], 'Hz')}, too high for the records.",
            place="[match]",
            remedy="Lower it, or leave it out.",
        )
    period_s = 1 / math.sqrt(math.prod(band_hz))
    slowness = slowness_s_m(project.times.select([columns[station, "S"] for station in usable]))
    sites = same_sites(list(usable), (_SAME_SITE_PERIODS * period_s / slowness).tolist())
    archive = FollowedArchive.of(project.archive, usable, sites, load_responses(project), band_hz)
    site_channels: dict[Station, list[ChannelId]] = {site: [] for site in sites.values()}
    for channel, component in sorted(archive.components.items()):
        site_channels[sites[component.station]].append(channel)
    _require_stations(project, {station.name for station in site_channels})
    channels = [channel for kept in site_channels.values() for channel in kept]
    counts = [len(kept) for kept in site_channels.values()]
    components = np.full((len(counts), max(counts)), -1, np.int32)
    components[np.arange(max(counts)) < np.c_[counts]] = range(len(channels))
    fastest_hz = max(recorded[channel].rate_hz for channel in channels)
    clock = Clock.from_rate(min(round_to_digits(_SAMPLES_A_PERIOD * band_hz[1]), fastest_hz))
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
        times=project.times.select([columns[s, phase] for phase in "PS" for s in site_channels]),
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
    return tuned(plan, archive, catalog, window_s), archive, dropped


def _require_stations(project: Project, names: Collection[str]) -> None:
    if len(names) < 2:
        raise InputError(
            f"matching needs two stations, and only {few(list(names))} has usable records.",
            remedy="Add one: what a single station sees cannot be told from its own noise.",
        )
    if len(names) < (least := project.config.imaging.min_stations):
        raise InputError(
            f"min_stations is {least}, and only {len(names)} stations have usable records.",
            place="[imaging]",
            remedy="Lower it.",
        )


def picked_times_s(plan: MatchPlan, catalog: Sequence[Event]) -> list[dict[int, float]]:
    """Return each event's picked travel times by station-phase, but for those that cannot be."""
    grid, station_phases = plan.times.grid, plan.times.station_phases
    by_event, wild = [], defaultdict[str, list[str]](list)
    for event, picks in zip(catalog, match_picks(catalog, station_phases), strict=True):
        times_s = {
            n: (p.time_ns - event.time_ns) / NS_PER_S for n, p in picks.items() if p.weight > 0
        }
        if event.place and times_s:
            predicted_s = plan.times.at(np.clip([event.place.xyz], grid.low_m, grid.high_m))[0]
            slack_s = plan.lengths[1] * plan.clock.period_s
            for column, time_s in list(times_s.items()):
                if abs(time_s - predicted_s[column]) > predicted_s[column] + slack_s:
                    wild[station_phases[column].name].append(event.id)
                    del times_s[column]
        by_event.append(times_s)
    if wild:
        ids = name_events([name for own in wild.values() for name in own])
        message = "%s: left out picks of %s that are off by more than their whole travel time."
        logger.warning(message, few(list(wild)), ids)
    return by_event


def warn_of_blind_times(
    plan: MatchPlan, archive: Archive, used: Iterable[ChannelId], spans_ns: Spans
) -> None:
    """Warn of recorded time in which too few stations have a channel that any template uses."""
    by_station: dict[str, set[tuple[int, int]]] = defaultdict(set)
    for channel in used:
        by_station[channel.station_name].update(archive.channels[channel].spans_ns)
    steps = sorted(
        (edge_ns, step)
        for own in by_station.values()
        for span_ns in merge_spans(own)
        for edge_ns, step in zip(span_ns, (1, -1), strict=True)
    )
    counts, least = accumulate(step for _, step in steps), max(2, plan.min_stations)
    between = zip(pairwise(edge_ns for edge_ns, _ in steps), counts, strict=False)
    blind = subtract(spans_ns, merge_spans(span for span, count in between if count >= least))
    shortest_ns = _BLIND_WINDOWS * plan.lengths[1] * plan.clock.period_ns
    if long := [(a, b) for a, b in blind if b - a > shortest_ns]:
        logger.warning(
            "the templates have channels at fewer than %d stations, and find nothing, %s.",
            least,
            few([f"from {format_time(a)} to {format_time(b)}" for a, b in long], 2),
        )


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
    channel_info = project.archive.channels
    by_name: dict[str, list[tuple[int, int]]] = defaultdict(list)
    for station, channels in project.matched.items():
        by_name[station.name] += [
            span for channel in channels for span in channel_info[channel].spans_ns
        ]
    recorded = {name: np.array(merge_spans(spans)) for name, spans in by_name.items()}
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
