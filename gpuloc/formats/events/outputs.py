"""The catalogue of a run, in each format that it is written in."""

from collections.abc import Sequence
from pathlib import Path

from gpuloc.core.event import Event
from gpuloc.core.place import Projection
from gpuloc.formats.events.geojson import write_geojson
from gpuloc.formats.events.quakeml import write_quakeml
from gpuloc.formats.events.table import write_csv, write_station_magnitudes
from gpuloc.formats.picks import write_picks


def write_catalog(events: Sequence[Event], projection: Projection, folder: Path) -> None:
    """Write events.csv and events.xml, and the other files where they have something to hold."""
    write_csv(events, folder / "events.csv")
    write_quakeml(events, folder / "events.xml", projection)
    if projection.is_geographic:
        write_geojson(events, folder / "events.geojson")
    if any(event.picks for event in events):
        write_picks(events, folder / "picks.csv")
    if any(event.magnitude and event.magnitude.stations for event in events):
        write_station_magnitudes(events, folder / "station_magnitudes.csv")
