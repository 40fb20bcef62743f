"""The path of a fibre-optic cable: a table of distances along the fibre, and their positions."""

import os
from dataclasses import dataclass

import numpy as np

from gpuloc.core.arrays import BoolArray, FloatArray
from gpuloc.core.errors import InputError
from gpuloc.core.place import Place, Projection
from gpuloc.formats.stations import stationxml
from gpuloc.formats.stations.lists import STATION_COLUMNS, station_places
from gpuloc.formats.tabular.cells import LENGTH
from gpuloc.formats.tabular.table import Columns, Table, read_table

_COLUMNS: Columns = {
    **STATION_COLUMNS,
    "distance": (
        *("dist", "optical_distance", "fibre_distance", "fiber_distance", "cable_distance"),
        *("distance_along_fibre", "distance_along_fiber", "distance_along_cable"),
    ),
}
_COILED = 0.1
"""Fibre that covers less ground than this share of its length lies in a coil."""
_STRETCHED = 1.5
"""Rows this much farther apart than the fibre between them is long are a mistake."""


@dataclass(frozen=True, eq=False)
class Cable:
    """Points of a fibre, in order of distance, with straight lines between them."""

    distances_m: FloatArray
    points_m: FloatArray
    """Shape (points, 3), in the coordinates of ``projection``."""
    projection: Projection
    channels: FloatArray | None
    """The number of the channel at each point, if the table gives it."""

    def places(self, distances_m: FloatArray) -> list[Place]:
        """Return positions as the table gives them: by latitude and longitude, or by x and y."""
        xyz = np.column_stack(
            [np.interp(distances_m, self.distances_m, a) for a in self.points_m.T]
        )
        places = [self.projection.place(point) for point in xyz]
        if not self.projection.is_geographic:
            return places
        return [
            Place(latitude=p.latitude, longitude=p.longitude, depth_m=p.depth_m) for p in places
        ]

    def holds(self, distances_m: FloatArray) -> BoolArray:
        """Tell which distances lie between the first row and the last."""
        slack_m = 1e-6 * np.ptp(self.distances_m)
        first_m, last_m = self.distances_m[0] - slack_m, self.distances_m[-1] + slack_m
        return (first_m <= distances_m) & (distances_m <= last_m)

    def is_coiled(self, distances_m: FloatArray) -> BoolArray:
        """Tell which distances lie between two rows that are at one place."""
        pieces = np.searchsorted(self.distances_m[1:-1], distances_m)
        return self.spans[pieces] < _COILED

    @property
    def spans(self) -> FloatArray:
        """From each row to the next, the ground covered over the length of fibre."""
        return np.linalg.norm(np.diff(self.points_m, axis=0), axis=1) / np.diff(self.distances_m)


def cable_table(source: object) -> Table | None:
    """Return a station list as a table if it has a column of distances. Never raises."""
    try:
        if not isinstance(source, str | os.PathLike) or stationxml.is_stationxml(source):
            return None
        table = read_table(source, _COLUMNS)
    except InputError:
        return None
    return table if "distance" in table else None


def read_cable(path: str | os.PathLike[str]) -> Cable:
    """Read a table with ``distance_m`` beside the position columns of a station list."""
    table = read_table(path, _COLUMNS)
    distances_m = table.quantities("distance", LENGTH)
    if len(table) < 2:
        raise table.error("a cable needs two rows or more.", remedy="Give its ends and its bends.")
    places = []
    for row, place in enumerate(station_places(table)):
        if place is None:
            raise table.error("this row has no position.", row, "Fill it in, or delete it.")
        places.append(place)
    order = np.argsort(distances_m, kind="stable")
    if len(twice := order[1:][np.diff(distances_m[order]) == 0]):
        cause = f"the distance {distances_m[twice[0]]:g} m comes twice."
        raise table.error(cause, int(twice[0]), "Keep one of the rows.")
    projection = Projection.around(places)
    points_m = np.array([projection.complete(place).xyz for place in places])
    try:
        channels = table.numbers("channel")[order] if "channel" in table else None
    except InputError:  # In a station list the column holds codes.
        channels = None
    cable = Cable(distances_m[order], points_m[order], projection, channels)
    _check_lengths(cable, table, order.tolist())
    return cable


def _check_lengths(cable: Cable, table: Table, rows: list[int]) -> None:
    """Speak up where the fibre is too short for its path, beyond what a survey's errors explain."""
    lengths_m, remedy = np.diff(cable.distances_m), "Check the units of distances and positions."
    if not np.any(cable.spans >= _COILED):
        raise table.error("the fibre is far longer than its path everywhere.", remedy=remedy)
    excess_m = (cable.spans - _STRETCHED) * lengths_m
    if excess_m[worst := int(excess_m.argmax())] > 0.01 * lengths_m.sum():
        raise table.error(
            f"this is {cable.spans[worst] * lengths_m[worst]:.6g} m from line "
            f"{table.line(rows[worst])}, with only {lengths_m[worst]:.6g} m of fibre between them.",
            rows[worst + 1],
            remedy,
        )
