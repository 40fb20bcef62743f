"""What the jobs do with a window of waveforms, in whichever process they run."""

from collections.abc import Sequence
from dataclasses import asdict, dataclass, replace
from functools import cached_property, partial
from pathlib import Path
from typing import Any

import numpy as np

from gpuloc.backends import open_backend
from gpuloc.coherent.assessment import as_event
from gpuloc.coherent.calibration import Calibration
from gpuloc.coherent.constants import COHERENT
from gpuloc.coherent.detection import Detection, Detector
from gpuloc.coherent.resolution import Resolution
from gpuloc.coherent.stack import CoherentStack
from gpuloc.core.arrays import Float32Array, FloatArray
from gpuloc.core.event import Event
from gpuloc.core.grid import Grid
from gpuloc.core.stack import Backend
from gpuloc.core.time import Clock
from gpuloc.core.units import round_to_digits
from gpuloc.formats.atomic import safe_name
from gpuloc.formats.volume import write_volume
from gpuloc.pipeline.coherent.pictures import event_image, event_view
from gpuloc.pipeline.coherent.reader import Window, WindowReader
from gpuloc.pipeline.engine import Settings
from gpuloc.pipeline.plan import ImagingPlan
from gpuloc.pipeline.views import view_name
from gpuloc.runtime.log import stage
from gpuloc.runtime.parallel import Worker, threads_here


@dataclass(frozen=True, eq=False)
class Imaged:
    """A window after the stack."""

    window: Window
    detector: Detector
    first: int
    """The column of the traces at which the maxima begin."""
    scores: Float32Array
    points_m: FloatArray
    """Of each origin time's best node."""

    def detections(self) -> list[Detection]:
        """Return the events, margins included, the highest in the stack first."""
        with stage("fit"):
            return self.detector.detect(self.scores, self.points_m, self.first)

    def inside(self) -> list[Detection]:
        """Return the events of the window's own origin times, the highest score first."""
        own = [d for d in self.detections() if 0 <= self.origin(d) < len(self.window.origins)]
        return sorted(own, key=lambda detection: -detection.score)

    def origin(self, detection: Detection) -> float:
        """Return an origin time as a sample of the clock, counted from the window's first."""
        traces = self.detector.traces
        lead = self.window.origins.start - traces.start
        return detection.fit.origin_s * traces.clock.rate_hz - lead

    def origin_ns(self, detection: Detection) -> int:
        return self.detector.traces.time_ns(detection.fit.origin_s)


@dataclass(frozen=True, eq=False)
class CoherentEngine(Worker):
    """A calibrated array on a back end."""

    plan: ImagingPlan
    settings: Settings
    calibration: Calibration
    resolution: Resolution
    reader: WindowReader
    grid: Grid
    """The nodes that detection stacks."""
    threshold: float

    @property
    def clock(self) -> Clock:
        return self.reader.clock

    @cached_property
    def backend(self) -> Backend:
        return open_backend(self.settings.backend, threads_here(self.settings.threads))

    @cached_property
    def stack(self) -> CoherentStack:
        return self.stack_on(self.grid)

    @property
    def choices(self) -> dict[str, Any]:
        """What run.json keeps of the stack."""
        return {
            "phases": list(self.calibration.array.rows_of_phase),
            "period_s": round_to_digits(self.resolution.period_s, 3),
            "rate_hz": round_to_digits(self.clock.rate_hz, 6),
            "shape": self.grid.shape,
            "threshold": round(self.threshold, 1),
            "events_tried": self.calibration.events_tried,
            "events_cohering": self.calibration.events_cohering,
            "with_default": not self.calibration.is_sufficient,
            "constants": asdict(COHERENT),
        }

    def stack_on(self, grid: Grid) -> CoherentStack:
        array, room = self.calibration.array, self.settings.stack_bytes
        return CoherentStack(self.backend, array, grid, self.clock, room)

    def image(self, window: Window, threshold: float | None = None) -> Imaged:
        """Stack a window's origin times and a margin either side, as far as there are waveforms."""
        array, margin = self.calibration.array, self.reader.margin
        with stage("whiten"):
            traces = window.whitened.matched(array)
            period_s, ringing = self.resolution.period_s, partial(window.whitened.ringing, array)
            detector = Detector(array, traces, period_s, threshold or self.threshold, ringing)
            balanced = detector.balanced
        recorded = np.flatnonzero(window.whitened.live.any(axis=0))
        first, stop = (end - traces.start for end in (window.origins.start, window.origins.stop))
        first, stop = first - margin, min(stop + margin, balanced.shape[1] - margin)
        if len(recorded):
            first, stop = max(first, recorded[0] - margin), min(stop, recorded[-1])
        if not len(recorded) or first >= stop:
            return Imaged(window, detector, 0, np.zeros(0, np.float32), np.zeros((0, 3)))
        with stage("stack"):
            stacked = np.ascontiguousarray(balanced[:, first:])
            scores, nodes = self.stack.maxima(stacked, traces.sensitivities, int(stop - first))
        return Imaged(window, detector, int(first), scores, self.grid.positions(nodes))

    def finish(
        self,
        imaged: Imaged,
        detections: Sequence[tuple[Detection, str]],
        events_per_s: float,
    ) -> tuple[list[Event], dict[str, bytes]]:
        """Return detections, each with its id, as events, and the files of their views."""
        detector, events, files = imaged.detector, [], {}
        for detection, event_id in detections:
            event = as_event(
                detection,
                self.calibration,
                detector.traces,
                self.resolution,
                self.plan.projection,
                event_id,
                events_per_s,
            )
            events.append(self._with_moment(event))
            if folder := self.settings.folder:
                with stage("pictures"):
                    view = event_view(event, detection.fit, detector, self.backend)
                    files[view_name(event.id)] = view.encode()
                    self._save_volume(folder, event, detection, detector)
        return events, files

    def _with_moment(self, event: Event) -> Event:
        """Add what [magnitude] moment asks for. It needs an event that single stations show."""
        estimator = self.plan.magnitudes
        if not (estimator and estimator.moment):
            return event
        with stage("source"):
            window_ns = estimator.window_ns(event.time_ns, event.time_ns)
            segments = self.reader.archive.read(*window_ns, self.plan.all_channels)
            measured = replace(estimator, imager=None).measure(event, segments)
        return measured if measured.magnitude and measured.magnitude.value is not None else event

    def _save_volume(
        self, folder: Path, event: Event, detection: Detection, detector: Detector
    ) -> None:
        if suffix := self.settings.volumes:
            path = folder / "volumes" / f"{safe_name(event.id)}.{suffix}"
            path.parent.mkdir(exist_ok=True)
            grid = detector.array.grid
            image = event_image(self.stack_on(grid), detection.fit, detector)
            write_volume(path, grid, self.plan.projection, {"image": image})
