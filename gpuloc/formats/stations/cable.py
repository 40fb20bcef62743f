"""The path of a fibre-optic cable: a table of its distances or channels, and their positions."""

import math
import os
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np

from gpuloc.core.arrays import BoolArray, FloatArray
from gpuloc.core.errors import InputError
from gpuloc.core.place import Place, Projection
from gpuloc.formats.stations import stationxml
from gpuloc.formats.stations.lists import STATION_COLUMNS, station_places
from gpuloc.formats.stations.surveys import Wells, well_named, well_names
from gpuloc.formats.tabular.cells import LENGTH
from gpuloc.formats.tabular.frames import is_frame
from gpuloc.formats.tabular.table import Columns, Table, read_table

_COLUMNS: Columns = {
    **STATION_COLUMNS,
    "distance": (
        *("dist", "optical_distance", "fibre_distance", "fiber_distance", "cable_distance"),
        *("distance_along_fibre", "distance_along_fiber", "distance_along_cable"),
    ),
    "channel": ("channel_number", "channel_no", "channel_index", "chan", "cha", "ch", "locus"),
}
_COILED = 0.1
"""Fibre that covers less ground than this share of its length lies in a coil."""
_STRETCHED = 1.5
"""Rows this much farther apart than the fibre between them is long are a mistake."""
_WELL_STEP_M = 5.0
"""Between the points that are added along a surveyed well."""


@dataclass(frozen=True, eq=False)
class Cable:
    """Points of a fibre, in order of distance, with straight lines between them."""

    distances_m: FloatArray
    points_m: FloatArray
    """Shape (points, 3), in the coordinates of ``projection``."""
    projection: Projection
    channels: FloatArray | None
    """The number of the channel at each point, if the table gives it."""
    has_distances: bool = True
    """False where the table has only channels, whose spacing then follows from the path."""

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
    """Return a station list as a table if it has distances or channel numbers. Never raises."""
    try:
        is_text = isinstance(source, str | os.PathLike) and not stationxml.is_stationxml(source)
        if not (is_text or is_frame(source)):
            return None
        table = read_table(source, _COLUMNS)
    except InputError:
        return None
    return table if "distance" in table or channel_numbers(table) is not None else None


def channel_numbers(table: Table) -> FloatArray | None:
    """Return each row's own channel number. In a station list, the column holds codes."""
    try:
        numbers = table.numbers("channel")
    except InputError:
        return None
    return numbers if len(np.unique(numbers)) == len(numbers) > 1 else None


def read_cable(path: str | os.PathLike[str], wells: Wells | None = None) -> Cable:
    """Read a table with ``distance_m`` or ``channel`` beside the positions of a station list."""
    table, wells = read_table(path, _COLUMNS), wells or {}
    channels = channel_numbers(table)
    has_distances = channels is None or "distance" in table
    along = table.quantities("distance", LENGTH) if has_distances else table.numbers("channel")
    if len(table) < 2:
        raise table.error("a cable needs two rows or more.", remedy="Give its ends and its bends.")
    places = []
    for row, place in enumerate(station_places(table, wells)):
        if place is None:
            raise table.error("this row has no position.", row, "Fill it in, or delete it.")
        places.append(place)
    order = np.argsort(along, kind="stable")
    if len(twice := order[1:][np.diff(along[order]) == 0]):
        cause = f"the distance {along[twice[0]]:g} m comes twice."
        raise table.error(cause, int(twice[0]), "Keep one of the rows.")
    projection = Projection.around(places)
    points_m = np.array([projection.complete(places[row]).xyz for row in order])
    numbers = None if channels is None else channels[order]
    cable = Cable(along[order], points_m, projection, numbers, has_distances)
    if has_distances:
        _check_lengths(cable, table, order.tolist())
    if wells and "measured_depth" in table:
        cable = _along_wells(cable, table, order.tolist(), wells)
    return cable if has_distances else _spaced(cable, table)


def _along_wells(cable: Cable, table: Table, rows: list[int], wells: Wells) -> Cable:
    """Return a cable that follows the hole between any two rows of one well."""
    measured_m = table.quantities("measured_depth", LENGTH, math.nan)[rows]
    names = np.array(well_names(table, wells))[rows]
    along, points_m = [cable.distances_m], [cable.points_m]
    for first, second in pairwise(range(len(rows))):
        length_m = abs(measured_m[second] - measured_m[first])
        well = well_named(wells, names[first]) if names[first] == names[second] else None
        if well and length_m > _WELL_STEP_M:
            ends = [first, second]
            shares = np.linspace(0, 1, math.ceil(length_m / _WELL_STEP_M) + 1)[1:-1]
            places = well.places(np.interp(shares, [0, 1], measured_m[ends]))
            along.append(np.interp(shares, [0, 1], cable.distances_m[ends]))
            points_m.append(np.array([cable.projection.complete(place).xyz for place in places]))
    distances_m, order = np.unique(np.concatenate(along), return_index=True)
    channels = cable.channels
    if channels is not None:
        channels = np.interp(distances_m, cable.distances_m, channels)
    return replace(
        cable, distances_m=distances_m, points_m=np.vstack(points_m)[order], channels=channels
    )


def _spaced(cable: Cable, table: Table) -> Cable:
    """Turn a cable's channel numbers into distances, at the spacing that most of its path has."""
    spacings_m, counts = cable.spans, np.diff(cable.distances_m)
    if not spacings_m.any():
        raise table.error("all rows are at one place.", remedy="Check the positions.")
    order = np.argsort(spacings_m)
    path_m = np.cumsum((spacings_m * counts)[order])
    usual_m = spacings_m[order][np.searchsorted(path_m, path_m[-1] / 2)]
    return replace(cable, distances_m=usual_m * cable.distances_m)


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
