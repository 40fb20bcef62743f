"""GeoJSON (RFC 7946), for QGIS and web maps: a feature an event, with the columns of events.csv.

A point is longitude, latitude and height in metres. The format has no other coordinates, so events
of a local project have no geometry, like those that failed.
"""

import json
import math

from gpuloc.core.event import Event
from gpuloc.formats.events.rows import to_row
from gpuloc.formats.events.stream import TextFormat


def _feature(event: Event) -> str:
    row = {
        name: None if isinstance(value, float) and not math.isfinite(value) else value
        for name, value in to_row(event).items()
    }
    geometry = None
    if event.place and event.place.is_geographic:
        point = [row["longitude"], row["latitude"], round(0.0 - event.place.depth_m, 3)]
        geometry = {"type": "Point", "coordinates": point}
    feature = {"type": "Feature", "id": event.id, "geometry": geometry, "properties": row}
    return json.dumps(feature, allow_nan=False)


GEOJSON = TextFormat('{"type": "FeatureCollection", "features": [\n', _feature, "\n]}\n", ",\n")
