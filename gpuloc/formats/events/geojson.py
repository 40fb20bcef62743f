"""GeoJSON (RFC 7946), for QGIS and web maps."""

import json
import math
import os
from collections.abc import Sequence
from typing import Any

from gpuloc.core.event import Event
from gpuloc.formats.atomic import atomic_path
from gpuloc.formats.events.rows import to_row


def write_geojson(events: Sequence[Event], path: str | os.PathLike[str]) -> None:
    """Write a feature an event, with the columns of events.csv as its properties.

    A point is longitude, latitude and height in metres. The format has no other coordinates, so
    events of a local project have no geometry, like those that failed.
    """
    with atomic_path(path) as temporary, temporary.open("w", encoding="utf-8", newline="") as file:
        file.write('{"type": "FeatureCollection", "features": [\n')
        for number, event in enumerate(events):
            file.write((",\n" if number else "") + json.dumps(_feature(event), allow_nan=False))
        file.write("\n]}\n")


def _feature(event: Event) -> dict[str, Any]:
    row = {
        name: None if isinstance(value, float) and not math.isfinite(value) else value
        for name, value in to_row(event).items()
    }
    geometry = None
    if event.place and event.place.is_geographic:
        point = [row["longitude"], row["latitude"], round(0.0 - event.place.depth_m, 3)]
        geometry = {"type": "Point", "coordinates": point}
    return {"type": "Feature", "id": event.id, "geometry": geometry, "properties": row}
