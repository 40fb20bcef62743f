"""How much each station-phase counts at a point."""

from typing import Literal

import numpy as np

from gpuloc.core.arrays import Float32Array, FloatArray
from gpuloc.core.cable import BROADSIDE, sensitivity
from gpuloc.imaging.layout import Layout

Weighting = Literal["equal", "distance"]


def is_weighted(layout: Layout, weighting: Weighting) -> bool:
    """Tell whether the stack is weighted. If not, a fibre's direction counts in the posterior."""
    return weighting != "equal" or bool(layout.nearest)


def weights(layout: Layout, weighting: Weighting, points_m: FloatArray) -> Float32Array:
    """Return weights (points, rows) with a mean square of one at each point.

    By ``distance`` the weight falls as the odds of seeing an arrival do. It levels off among the
    nearer stations, so that none owns the nodes beneath it. A fibre counts by how well it senses a
    wave that comes straight from the point.
    """
    distances_m = layout.distances_m(points_m)
    values = np.ones_like(distances_m)
    if weighting == "distance":
        near_m = np.median(distances_m, axis=1, keepdims=True) / 2
        values = 1 / np.hypot(distances_m, near_m)
    if layout.nearest and layout.nearest < len(layout.sites_m):
        beyond = np.argsort(distances_m, axis=1, kind="stable")[:, layout.nearest :]
        np.put_along_axis(values, beyond, 0, axis=1)
    values = values.take(layout.station_of, axis=1)
    if layout.fibre is not None:
        along_m = points_m @ layout.fibre.T - np.sum(layout.sites_m * layout.fibre, axis=1)
        cosines = (along_m / distances_m.clip(1e-30)).take(layout.station_of, axis=1)
        values *= np.where(
            layout.is_on_cable, np.hypot(sensitivity(cosines, layout.is_s), BROADSIDE), 1
        )
    return (values / np.sqrt(np.mean(values**2, axis=1, keepdims=True))).astype(np.float32)


def odds_shares(layout: Layout, points_m: FloatArray) -> Float32Array:
    """Return the share (points, rows) of its odds of being seen that each arrival keeps."""
    values = weights(layout, "equal", points_m)
    return values / values.max(axis=1, keepdims=True)
