"""The job `image`: one event's image on the whole grid, as a labelled array."""

import logging
import tempfile
from pathlib import Path
from typing import Any

from gpuloc.core.errors import InputError, require
from gpuloc.core.time import format_time
from gpuloc.formats.events.catalog import read_catalog
from gpuloc.imaging.assessment import origin_ns
from gpuloc.pipeline.coherent.setup import default_plan
from gpuloc.pipeline.engine import Engine, Settings
from gpuloc.pipeline.envelopes import with_envelopes
from gpuloc.pipeline.pictures import save_volume
from gpuloc.pipeline.setup import plan_imaging
from gpuloc.project.inputs import ConfigSource, Project

logger = logging.getLogger(__name__)

_WINDOW_S, _WINDOW_SAMPLES = 2.0, 1000
"""How far from a bare time an origin is sought: the less of the two, as in `locate`."""


def image(
    config: ConfigSource,
    event: Any,
    *,
    waveforms: Any = None,
    stations: Any = None,
    backend: str = "auto",
    threads: int | None = None,
) -> Any:
    """Return an event's image: an xarray ``DataArray`` over ``depth``, ``y`` and ``x``, in metres.

    ``event`` is one of a `Result`, an ObsPy ``Event``, a row of a ``DataFrame``, or an origin
    time. A node's value is its largest stack near the origin time. A geographic project also has
    the coordinates ``latitude`` and ``longitude``.
    """
    xarray = require("xarray", "notebook")
    events = read_catalog([event] if isinstance(event, str) else event)
    if len(events) != 1:
        raise InputError(f"an image is of one event, and {len(events)} are given.")
    project = Project.open(config, waveforms=waveforms, stations=stations, threads=threads)
    project, settings = project.around_records(), Settings(backend, threads)
    if project.config.imaging.condition == "coherent":
        logger.warning(
            "this image is of the default stack: the coherent one is calibrated on a whole run. "
            "movie gives its frames."
        )
    plan = with_envelopes(project, default_plan(plan_imaging(project, settings), None), settings)
    engine = Engine(plan, settings)

    (given,), layout, clock = events, plan.layout, plan.clock
    half = 2 * layout.peak_samples
    if not (given.place and "probability" in given.measures):  # Its time is another program's.
        half = max(half, min(clock.samples(_WINDOW_S), _WINDOW_SAMPLES))
    lead = layout.reach_samples + 2 * clock.samples(plan.cf.long_s)
    start, length = clock.sample(given.time_ns) - half - lead, 2 * (lead + half) + 1
    window = lead, lead + 2 * half + 1
    segments = plan.read(project.archive, start, start + length, (start + lead, start + window[1]))
    features = plan.functions(segments, start, start + length, engine.backend)
    if not features.live[:, lead:].any():
        first, last = map(format_time, project.archive.span_ns)
        raise InputError(
            f"there are no records at {format_time(given.time_ns)}.",
            remedy=f"Give an event from {first} to {last}.",
        )
    detection = engine.detector.strongest(engine.detector.search.likelihood(features), *window)

    # By way of the file of `volumes`, so that the two have the same values and coordinates.
    with tempfile.TemporaryDirectory() as folder:
        save_volume(Path(folder), given, detection, engine.full_search, plan, "nc")
        array = xarray.load_dataset(next(Path(folder).rglob("*.nc")), engine="scipy")["image"]
    return array.assign_attrs(
        long_name=engine.full_search.imaging.label,
        units="1",
        event_id=given.id,
        origin_time=format_time(origin_ns(detection)),
    )
