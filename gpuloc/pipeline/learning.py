"""What the record's clear events teach, and one event cannot: bands, sensors and the model's error.

They come from a sample of all the waveforms, so nothing depends on where a scan starts or ends.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from gpuloc.backends.host import host_backend
from gpuloc.core.archive import Archive
from gpuloc.core.arrays import FloatArray
from gpuloc.core.constants import CONSTANTS
from gpuloc.core.hypocentres import Hypocentres
from gpuloc.core.records import ChannelId
from gpuloc.core.station import Station, StationPhase
from gpuloc.core.time import NS_PER_S
from gpuloc.core.times import TravelTimes
from gpuloc.imaging.layout import Layout, typical_times_s
from gpuloc.imaging.likelihood import Likelihood
from gpuloc.imaging.posterior import roughly_sampled
from gpuloc.picks.picker import Onsets
from gpuloc.pipeline.clear_events import ClearEvent, Span, clear_events, spread_windows
from gpuloc.pipeline.feeds import feed_of, other_sensors, recorded_spans, usual_rate_hz
from gpuloc.pipeline.location import arrivals_of, onsets_of
from gpuloc.pipeline.spectra import arrival_ratios, best_run, freedom, signal_shapes
from gpuloc.project.inputs import Project
from gpuloc.signal.band import band_around, expected_band, wide_bank
from gpuloc.signal.features import CfMaker, CfSettings, Components
from gpuloc.signal.filters import Band

_SEARCHED_STATIONS, _MEASURED_STATIONS, _SEARCHED_NODES = 16, 64, 5000
_WINDOWS = 32, 8, 8
_LEAST_WEIGHT, _CUT_PERIODS = 1e-3, 20


@dataclass(frozen=True, eq=False)
class Learnt:
    """With no clear event, it is the expected band alone."""

    band_hz: Band
    """The three octaves in which S is clearest."""
    bank_hz: tuple[Band, ...] = ()
    of_waves: FloatArray | None = None
    """The weights (2, bands) of P and of S, at stations that were not measured."""
    weights: Mapping[StationPhase, FloatArray] = field(default_factory=dict)
    sensors: Mapping[Station, list[ChannelId]] = field(default_factory=dict)
    """Of the stations whose other sensor is the clearer."""
    events: Sequence[ClearEvent] = ()
    least_s: float = 0.0
    """Of the STA: a higher band than was expected does not make the arrivals any shorter."""

    def weights_of(self, station_phases: Sequence[StationPhase]) -> FloatArray | None:
        """Return the weight of each band: shape (station-phases, bands)."""
        if (of_waves := self.of_waves) is None:
            return None
        return np.array(
            [self.weights.get(each, of_waves[int(each.is_s)]) for each in station_phases]
        )


def usual_travel_s(project: Project, times: TravelTimes) -> float:
    """Return the median travel time of S, or of P if there is no S."""
    is_s = [each.phase == "S" and each.station in project.matched for each in times.station_phases]
    return float(np.median(typical_times_s(times)[is_s if any(is_s) else ...]))


def expected(project: Project, times: TravelTimes) -> Learnt:
    top_hz = min((fibre.top_hz for fibre in project.waveforms.fibres), default=np.inf)
    return Learnt(expected_band(usual_travel_s(project, times), usual_rate_hz(project), top_hz))


def learn_bands(project: Project, times: TravelTimes, usual: CfSettings) -> Learnt:
    """Find clear events in a wide bank of bands, and measure their arrivals in each.

    ``usual`` are the settings for the expected band.
    """
    assert usual.band_hz
    highest_rate_hz = max(project.coverage[channel].rate_hz for channel in project.channels)
    spans_ns, travel_s = recorded_spans(project, project.channels), usual_travel_s(project, times)
    # A filter takes time to settle, which short cuts cannot spare.
    lowest_hz = _CUT_PERIODS * NS_PER_S / np.median(np.diff(spans_ns))
    cf = replace(usual, bank_hz=wide_bank(usual.band_hz, highest_rate_hz, lowest_hz))
    sampling = freedom(cf) ** CONSTANTS.freedom_power
    maker, layout = _of_stations(project, times, cf, _sample(project, _SEARCHED_STATIONS))
    if not (events := _sought(project, maker, layout, spans_ns, travel_s)):
        return Learnt(usual.band_hz)

    maker, layout = _of_stations(project, times, cf, _sample(project, _MEASURED_STATIONS))
    ratios = np.array([arrival_ratios(event, maker, layout, project.archive) for event in events])
    sensors = _clearer_sensors(project, events, maker, layout, ratios)
    of_rows, of_waves = signal_shapes(ratios, cf, layout.is_s)
    kept = best_run(of_waves.sum(axis=0), CONSTANTS.kept_bands)
    centre_hz = np.exp(np.average(np.log(cf.bank_hz).mean(axis=1), weights=of_waves[1] ** 2))
    is_useful = of_waves.max(axis=0) >= CONSTANTS.useful_share * of_waves.max()
    useful_hz = cf.bank_hz[int(is_useful.argmax())][0]
    of_rows, of_waves = ((each + _LEAST_WEIGHT) * sampling for each in (of_rows, of_waves))
    return Learnt(
        band_hz=band_around(centre_hz, usual_rate_hz(project), useful_hz),
        bank_hz=cf.bank_hz[kept],
        of_waves=of_waves[:, kept],
        weights=dict(zip(maker.station_phases, of_rows[:, kept], strict=True)),
        sensors=sensors,
        events=events,
        least_s=max(usual.short_s, CONSTANTS.window_periods / centre_hz),
    )


def _sought(
    project: Project, maker: CfMaker, layout: Layout, spans_ns: Sequence[Span], travel_s: float
) -> list[ClearEvent]:
    """Search in all bands at once. Noise may hide events there, so then try each end alone."""
    sampling = freedom(maker.cf) ** CONSTANTS.freedom_power
    ends = np.eye(len(sampling))[[-1, 0]] + _LEAST_WEIGHT
    for weights, n_windows in zip((sampling, *ends), _WINDOWS, strict=True) if maker.feeds else ():
        weighted = replace(maker, weights=np.tile(weights, (len(maker.feeds), 1)))
        windows = spread_windows(spans_ns, travel_s, n_windows)
        if events := clear_events(weighted, layout, project.archive, windows):
            return events
    return []


def learn_wave_errors(
    events: Sequence[ClearEvent], cf_maker: CfMaker, layout: Layout, project: Project
) -> tuple[float, float] | None:
    """Return the model's errors for P and for S: the geometric mean of what the events fit.

    The expected error counts as one more event. A second turn starts from the first's result.
    """
    stations = set(_sample(project, _MEASURED_STATIONS))
    rows = [row for row, each in enumerate(cf_maker.station_phases) if each.station in stations]
    if not (events and rows and layout.model_error):
        return None
    periods_s = None if layout.periods_s is None else layout.periods_s[rows]
    layout = replace(layout, times=layout.times.select(rows), periods_s=periods_s, groups=())
    cf_maker = cf_maker.of_rows(rows)
    fitted = [_fitted(event, cf_maker, layout, project.archive) for event in events]
    for _ in range(2):
        errors = [[layout.model_error] * 2]
        for likelihood, found, onsets in fitted:
            arrivals = arrivals_of(replace(likelihood, layout=layout), found, onsets)
            errors.append(roughly_sampled(arrivals, found.xyz_m)[0].wave_errors.tolist())
        of_p, of_s = np.exp(np.log(errors).mean(axis=0)).round(4).tolist()
        layout = replace(layout, wave_errors=(of_p, of_s))
    return layout.wave_errors


def _fitted(
    event: ClearEvent, cf_maker: CfMaker, layout: Layout, archive: Archive
) -> tuple[Likelihood, Hypocentres, Onsets]:
    origin, lead = layout.clock.sample(event.time_ns), layout.reach_samples
    start, stop = origin - lead, origin + int(2 * layout.delays(event.xyz_m).max()) + lead
    segments = archive.read(*cf_maker.window_ns(start, stop), cf_maker.channels)
    functions = cf_maker.from_segments(segments, start, stop)
    likelihood = Likelihood.of(host_backend().model, functions, layout)
    found = likelihood.fit(event.xyz_m[None], np.array([float(lead)]))[0]
    return likelihood, found, onsets_of(likelihood, found, segments, cf_maker)


def _clearer_sensors(
    project: Project,
    events: Sequence[ClearEvent],
    maker: CfMaker,
    layout: Layout,
    ratios: FloatArray,
) -> dict[Station, list[ChannelId]]:
    """Return the other sensors that show the events better, and put their ratios in the place."""
    clearer, feeds = {}, list[Components](maker.feeds)
    for station, channels in other_sensors(project, layout.stations):
        rows = [row for row, each in enumerate(maker.station_phases) if each.station == station]
        for row in rows:
            feeds[row] = feed_of(project, maker.station_phases[row], sensor=channels)
        other = replace(maker, feeds=tuple(feeds)).of_rows(rows)
        own_layout = replace(layout, times=layout.times.select(rows))
        other_ratios = np.array(
            [arrival_ratios(e, other, own_layout, project.archive) for e in events]
        )
        gains = np.log(
            np.fmax.reduce(other_ratios, axis=2) / np.fmax.reduce(ratios[:, rows], axis=2)
        )
        gains = gains[np.isfinite(gains)]
        if gains.sum() / (len(gains) + 1) > np.log(CONSTANTS.sensor_gain):
            clearer[station], ratios[:, rows] = channels, other_ratios
    return clearer


def _sample(project: Project, count: int) -> list[Station]:
    """Return evenly spread stations, of which about so many record at any one time."""
    spans_ns = (
        recorded_spans(project, own) for own in (project.channels, *project.matched.values())
    )
    whole_ns, *own_ns = (np.diff(spans).sum(dtype=float) for spans in spans_ns)
    return list(project.matched)[:: max(1, round(sum(own_ns) / whole_ns / count))]


def _of_stations(
    project: Project, times: TravelTimes, cf: CfSettings, stations: Sequence[Station]
) -> tuple[CfMaker, Layout]:
    wanted, station_phases = set(stations), enumerate(times.station_phases)
    feeds = {row: feed_of(project, each) for row, each in station_phases if each.station in wanted}
    feeds = {row: feed for row, feed in feeds.items() if feed}
    times, error = times.select(list(feeds)), project.config.imaging.model_error
    layout = Layout(times, cf.clock, cf.short("P"), error, most_nodes=_SEARCHED_NODES)
    return CfMaker(cf, times.station_phases, tuple(feeds.values())), layout
