"""What is kept of a coherent event for its figure and for the report."""

import numpy as np

from gpuloc.coherent.constants import COHERENT
from gpuloc.coherent.detection import Detector
from gpuloc.coherent.fit import Fit
from gpuloc.coherent.stack import CoherentStack
from gpuloc.core.arrays import Float32Array
from gpuloc.core.event import Event
from gpuloc.core.stack import Backend
from gpuloc.core.station import stations_of
from gpuloc.pipeline.slices import planes_through
from gpuloc.plotting.aligned import AlignedGather
from gpuloc.plotting.view import EventView, PhaseTrace, Slices, shown_stations

LABEL = "coherent energy"
_MOST_CELLS = 32
"""Along one axis of a slice."""
_IMAGE_PERIODS = 3
"""Either side of the origin time: an image is each node's highest score within them."""


def event_view(event: Event, fit: Fit, detector: Detector, backend: Backend) -> EventView:
    """Return the slices through an event, some of its traces, and all of them aligned."""
    array, traces = detector.array, detector.traces
    drawn, boxes = planes_through(array.grid, fit.xyz_m, _MOST_CELLS)
    stacks = [CoherentStack(backend, array, array.grid.part(b), traces.clock) for b in boxes]
    slices = Slices.from_planes([event_image(s, fit, detector) for s in stacks], drawn, LABEL)
    view = EventView.of(event, slices, _shown_traces(fit, detector))
    return EventView(view.slices, view.outlines, aligned=_aligned(fit, detector))


def event_image(stack: CoherentStack, fit: Fit, detector: Detector) -> Float32Array:
    """Return each node's highest score round an event's origin time."""
    traces = detector.traces
    origin = round(fit.origin_s * traces.clock.rate_hz)
    reach = traces.clock.samples(_IMAGE_PERIODS * detector.period_s)
    start = max(0, origin - reach)
    return stack.image(detector.balanced, traces.sensitivities, start, start + 2 * reach + 1)


def _shown_traces(fit: Fit, detector: Detector) -> list[PhaseTrace]:
    """Return the strongest row of each station-phase that a figure has room for."""
    array, traces = detector.array, detector.traces
    used = np.flatnonzero(fit.weights)
    stations = shown_stations(fit.xyz_m, stations_of(array.station_phases[row] for row in used))
    names = {station.name for station in stations}
    strongest = {
        array.station_phases[row]: row
        for row in used[np.argsort(np.abs(fit.predicted[used]))]
        if array.station_phases[row].station.name in names
    }
    start_ns, travel_s = traces.clock.time_ns(traces.start), fit.arrivals_s - fit.origin_s
    return [
        PhaseTrace(each, start_ns, traces.clock.rate_hz, traces.values[row], travel_s[row])
        for each, row in strongest.items()
    ]


def _aligned(fit: Fit, detector: Detector) -> AlignedGather:
    array, clock = detector.array, detector.traces.clock
    reach = clock.samples(COHERENT.surroundings_periods * detector.period_s)
    deviations = np.sqrt(fit.weights)
    gather = detector.traces.gather(fit.arrivals_s, reach) * deviations[:, None]
    predicted = fit.predicted * deviations
    phases = {
        phase: rows[fit.weights[rows] > 0]
        for phase, rows in array.rows_of_phase.items()
        if fit.predicted[rows].any()
    }
    return AlignedGather.of(gather, predicted, phases, clock.period_s)
