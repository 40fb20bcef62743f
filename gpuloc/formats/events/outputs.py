"""The catalogue of a run, in each format that it is written in."""

from collections.abc import Sequence
from pathlib import Path

from gpuloc.core.event import Event
from gpuloc.core.place import Projection
from gpuloc.formats.events.geojson import GEOJSON
from gpuloc.formats.events.quakeml_text import quakeml_format
from gpuloc.formats.events.stream import Contents, write_formats
from gpuloc.formats.events.table import events_format, station_magnitudes_format
from gpuloc.formats.picks.table import picks_format


def write_catalog(events: Sequence[Event], projection: Projection, folder: Path) -> None:
    """Write events.csv and events.xml, and the other files where they have something to hold."""
    contents = Contents.of(events)
    formats = {"events.csv": events_format(contents), "events.xml": quakeml_format(projection)}
    if projection.is_geographic:
        formats["events.geojson"] = GEOJSON
    if contents.picks:
        formats["picks.csv"] = picks_format(contents)
    if contents.station_magnitudes:
        formats["station_magnitudes.csv"] = station_magnitudes_format(contents)
    write_formats(events, {folder / name: form for name, form in formats.items()})
