"""Groups of stations: wells, patches, clusters."""

import math
from collections.abc import Sequence

import numpy as np

from gpuloc.core.arrays import FloatArray, IntArray
from gpuloc.core.station import Station, positions


def cluster(points_m: FloatArray, count: int) -> IntArray:
    """Label points from 0 as at most ``count`` compact clusters, by Ward's method.

    >>> cluster(np.array([[0.0, 0, 0], [9, 0, 0], [1, 0, 0], [8, 0, 0]]), 2).tolist()
    [0, 1, 0, 1]
    """
    from scipy.cluster.hierarchy import cut_tree, linkage

    if count >= len(points_m):
        return np.arange(len(points_m))
    return cut_tree(linkage(points_m, "ward"), count).ravel()


def station_groups(stations: Sequence[Station], count: int | None = None) -> IntArray:
    """Label stations from 0 by the groups that they name, or else by clustering.

    Without a ``count``, stations that stand in wells (three or more to a place on the map, on
    average) are grouped by well, and others into about √n patches.
    """
    if count is None and any(station.group for station in stations):
        return np.unique([station.group for station in stations], return_inverse=True)[1]
    points_m = positions(stations)
    if count is None:
        near_m = 0.01 * float(np.ptp(points_m, axis=0).max()) or 1.0
        from scipy.cluster.hierarchy import fclusterdata

        if len(stations) > 1:
            wells = fclusterdata(points_m[:, :2], near_m, "distance") - 1
            if 2 <= wells.max() + 1 <= len(stations) / 3:
                return wells
        count = round(math.sqrt(len(stations)))
    return cluster(points_m, count)
