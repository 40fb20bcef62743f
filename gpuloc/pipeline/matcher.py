"""The three steps of `match`, in whichever process they run: choose, search and measure.

Every task names a batch of templates, which are cut from the records when they are needed. So no
process holds more than a batch or two, however many templates there are.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import NamedTuple

import numpy as np

from gpuloc.backends import open_backend
from gpuloc.core.archive import Archive
from gpuloc.core.arrays import BoolArray, Float32Array, IntArray
from gpuloc.core.errors import EventError
from gpuloc.core.event import Event
from gpuloc.core.place import Projection
from gpuloc.core.stack import Backend
from gpuloc.pipeline.views import view_name
from gpuloc.plotting.view import EventView, PhaseTrace, Slices
from gpuloc.runtime.log import stage
from gpuloc.runtime.parallel import Worker, threads_here
from gpuloc.runtime.part import Part
from gpuloc.templates.detections import DETECTION, TAIL, Detections, strongest_of_same
from gpuloc.templates.noise_steps import noise_levels
from gpuloc.templates.plan import MatchPlan
from gpuloc.templates.relative import RelativeHypocentre, as_event, locate_relative
from gpuloc.templates.search import Correlations, WaveformBlock, open_stack
from gpuloc.templates.template import Template, cut_template

TemplateBatch = tuple[int, ...]
"""Rows of the catalogue."""
SearchTask = tuple[TemplateBatch, int, int]
"""With a half-open run of origins, in samples."""


class Candidate(NamedTuple):
    """A detection that has passed the threshold."""

    row: int
    """Of its template in the catalogue."""
    origin: int
    event_id: str
    least_share: float
    """The threshold over its significance."""
    stronger: tuple[tuple[int, int], ...]
    """The rows and origins of the events round it that are given, or more significant."""


_MARGIN_WINDOWS = 3
"""Read on each side of one event, for the noise."""
_SAME_ARRIVAL_PERIODS = 3.0
_ECHO_SHARE = 0.75
"""Of an echo's mean coefficient: its other windows fit worse. A real event's fit as well."""
_HARMLESS_MAGNITUDES = 0.5
"""An event that is smaller by this much does not spoil a window that it falls in."""


@dataclass(frozen=True, eq=False)
class Matcher(Worker):
    plan: MatchPlan
    archive: Archive
    projection: Projection
    catalog: Sequence[Event]
    picked_s: Sequence[dict[int, float]]
    """For each event, the travel times of its picks by station-phase."""
    merge_correlation: float
    backend_name: str
    threads: int | None

    @cached_property
    def backend(self) -> Backend:
        return open_backend(self.backend_name, threads_here(self.threads))

    @cached_property
    def travel(self) -> Float32Array:
        """The travel times (catalogue, station-phases) in samples, from within the grid."""
        grid = self.plan.times.grid
        middle_m = (grid.low_m + grid.high_m) / 2
        points_m = [event.place.xyz if event.place else middle_m for event in self.catalog]
        times_s = self.plan.times.at(np.clip(points_m, grid.low_m, grid.high_m))
        return np.nan_to_num(times_s * self.plan.clock.rate_hz, posinf=0).astype(np.float32)

    def choose(self, batch: TemplateBatch) -> Part:
        """Return, for each event, its signal-to-noise ratio and why it is no template, if so.

        The part also names, by number, the channels that the templates use.
        """
        templates, reasons = dict[int, Template](), dict.fromkeys(batch, "")
        for row in batch:
            try:
                templates[row] = self._cut(row)
            except EventError as error:
                reasons[row] = str(error)
        kept: list[Template] = []
        for row in sorted(templates, key=lambda row: -templates[row].snr):
            if twin := self._twin(templates[row], kept):
                reasons[row] = f"merged into {twin.event.id}"
            else:
                kept.append(templates[row])
        snr = [templates[row].snr if row in templates else np.nan for row in batch]
        used = np.unique([c for template in kept for c in template.channels.flat if c >= 0])
        arrays = {"reason": list(reasons.values()), "snr": snr, "channels": used.astype(int)}
        return Part(arrays={name: np.array(values) for name, values in arrays.items()})

    def read(self, task: SearchTask) -> tuple[SearchTask, list[Template], int, Float32Array]:
        """Return the templates of a task, and the first sample and the waveforms that they need."""
        batch, first, stop = task
        templates, margin = self._templates(batch), self.plan.apart
        spans = np.array([template.span(self.plan) for template in templates])
        start = first - margin + int(spans.min())
        with stage("read"):
            samples = self.plan.read(self.archive, start, stop + margin + int(spans.max()))
        return task, templates, start, samples

    def search(self, prepared: tuple[SearchTask, list[Template], int, Float32Array]) -> Part:
        """Return the detections of a batch, forward and reversed, that could matter."""
        (batch, first, stop), templates, start, samples = prepared
        block, margin = WaveformBlock(self.plan, self.backend, start, samples), self.plan.apart
        by_template = []
        for row, template in zip(batch, templates, strict=True):
            stack = open_stack(self.backend, template)
            for is_reversed, own in enumerate((template, template.reversed(self.plan))):
                with stage("correlate"):
                    correlations = block.correlate(own)
                with stage("stack"):
                    peaks = correlations.peaks(stack, first - margin, stop + margin)
                columns = np.broadcast_arrays(row, *peaks, is_reversed)
                by_template.append(
                    np.rec.fromarrays(columns, DETECTION).view(DETECTION, np.ndarray)
                )
        detections = np.concatenate(by_template)
        detections = detections[detections["significance"] > 0]
        detections = detections[np.unique(strongest_of_same(detections, self.travel, margin))]
        detections = detections[(first <= detections["origin"]) & (detections["origin"] < stop)]
        noise = noise_levels(self.plan, samples, start, first, stop)
        return Part(arrays={"detections": _above_the_bulk(detections), "noise": noise})

    def measure(self, task: Sequence[Candidate]) -> Part:
        """Return detections as events, but for echoes, and the views of them for the report."""
        events, files = [], {}
        for candidate in task:
            row, origin, event_id, *_ = candidate
            (template,) = self._templates((row,))
            with stage("locate"):
                correlations = self._around(template, origin).correlate(template)
                hypocentre = locate_relative(correlations, origin)
                if self._is_echo(candidate, correlations, hypocentre):
                    continue
                events.append(as_event(correlations, hypocentre, self.projection, event_id))
            files[view_name(event_id)] = _view(events[-1], correlations, hypocentre).encode()
        return Part(events=events, files=files)

    def _is_echo(
        self, candidate: Candidate, correlations: Correlations, hypocentre: RelativeHypocentre
    ) -> bool:
        """Tell whether a detection rests on the arrivals of a stronger event.

        A window of P fits another event's S fairly well, and a far template fits it at the
        stations where their arrivals happen to meet.
        """
        plan, columns = self.plan, correlations.template.columns
        lags = np.rint(hypocentre.lags).astype(int)[None]
        arrivals = correlations.block.start + lags[0] + plan.lead
        is_free = np.ones(len(columns), bool)
        for row, origin in candidate.stronger:
            theirs = origin + self.travel[row].reshape(2, -1)[:, plan.stations_of(columns)].astype(
                int
            )
            is_free &= (np.abs(theirs - arrivals) > _SAME_ARRIVAL_PERIODS * plan.period).all(axis=0)
        if is_free.all():
            return False
        significance, coefficient = correlations.assess(lags)
        own_significance, own_coefficient = correlations.assess(lags, is_free)
        fails = own_significance < candidate.least_share * significance
        return bool((fails & (own_coefficient < _ECHO_SHARE * coefficient)).item())

    @cached_property
    def _templates(self) -> Callable[[TemplateBatch], list[Template]]:
        return lru_cache(maxsize=1)(lambda batch: [self._cut(row) for row in batch])

    def _cut(self, row: int) -> Template:
        with stage("cut"):
            event, picked_s = self.catalog[row], self.picked_s[row]
            return cut_template(self.plan, self.archive, event, picked_s, self._overlapped(row))

    @cached_property
    def origins(self) -> IntArray:
        return np.array([self.plan.clock.sample(event.time_ns) for event in self.catalog])

    def _overlapped(self, row: int) -> BoolArray:
        """Tell which of an event's windows overlap those of another that is not much smaller."""
        plan, travel = self.plan, self.travel[row]
        later = self.origins - self.origins[row]
        lengths = plan.lengths_of(np.arange(len(travel)))
        overlapped = np.zeros((2, len(plan.components)), bool)
        for other in np.flatnonzero(np.abs(later) < self.reach).tolist():
            theirs = self.travel[other] + later[other]
            is_same = np.median(np.abs(theirs - travel)) < plan.apart
            sizes = _magnitude(self.catalog[other]), _magnitude(self.catalog[row])
            if not (is_same or sizes[0] < sizes[1] - _HARMLESS_MAGNITUDES):
                # The axes are their phase, our phase and the station.
                gaps = theirs.reshape(2, 1, -1) - travel.reshape(2, -1)
                is_within = (gaps < lengths.reshape(2, -1)) & (-gaps < lengths.reshape(2, 1, -1))
                overlapped |= is_within.any(axis=0)
        return overlapped.ravel()

    @cached_property
    def reach(self) -> int:
        """How many samples apart two origins can be whose windows overlap."""
        return int(self.travel.max()) + self.plan.lengths[1]

    def _around(self, template: Template, origin: int) -> WaveformBlock:
        (low, high), margin = template.span(self.plan), _MARGIN_WINDOWS * self.plan.lengths[1]
        start = origin + low - margin
        samples = self.plan.read(self.archive, start, origin + high + margin)
        return WaveformBlock(self.plan, self.backend, start, samples)

    def _twin(self, template: Template, kept: Sequence[Template]) -> Template | None:
        """Return a template that finds another's event with nearly the same waveforms."""
        block, lead = None, self.plan.lead
        for other in kept:
            _, own, theirs = np.intersect1d(template.columns, other.columns, return_indices=True)
            later = template.starts[own] - other.starts[theirs]
            if not own.size or np.median(np.abs(later - np.median(later))) > lead / 2:
                continue
            origin = template.origin + round(np.median(later))
            block = block or self._around(template, template.origin)
            low, high = (origin + end - block.start for end in other.span(self.plan))
            if lead <= low and high + lead < block.samples.shape[1]:
                stack = open_stack(self.backend, other)
                peaks = block.correlate(other).peaks(stack, origin - lead, origin + lead)
                alike = peaks.coefficients[peaks.significance > 0]
                if alike.max(initial=0) >= self.merge_correlation:
                    return other
        return None


def _magnitude(event: Event) -> float:
    return (
        np.nan
        if event.magnitude is None or event.magnitude.value is None
        else event.magnitude.value
    )


def _above_the_bulk(detections: Detections) -> Detections:
    """Leave out what is weaker than so many reversed detections that no threshold is as low."""
    null = np.sort(detections["significance"][detections["reversed"]])[::-1]
    return detections[detections["significance"] >= null[4 * TAIL : 4 * TAIL + 1].sum()]


def _view(event: Event, correlations: Correlations, hypocentre: RelativeHypocentre) -> EventView:
    """Return the stack round an event, and the best component of each of its template's rows."""
    template, block = correlations.template, correlations.block
    plan, clock = block.plan, block.plan.clock
    travel_s = template.arrivals_s + clock.period_s * (
        block.start - template.origin + hypocentre.lags - hypocentre.shift - template.starts
    )
    traces = [
        PhaseTrace(
            plan.times.station_phases[column],
            clock.time_ns(block.start),
            clock.rate_hz,
            block.samples[channels[weights.argmax()]],
            float(time_s),
        )
        for column, channels, weights, time_s in zip(
            template.columns, template.channels, template.weights, travel_s, strict=True
        )
    ]
    image = hypocentre.image / correlations.weights.sum()
    slices = Slices.through(image, template.grid, hypocentre.xyz_m, "correlation")
    return EventView.of(event, slices, traces)
