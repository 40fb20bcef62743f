"""Static and source-specific station terms (Richards-Dinger and Shearer, 2000), in seconds."""

import numpy as np

from gpuloc.core.arrays import FloatArray
from gpuloc.core.grid import Grid
from gpuloc.picks.arrivals import MAD_TO_SIGMA
from gpuloc.picks.search import coarsened

LEAST_PICKS = 3
_SHRINKAGE = 1.0
"""A source-specific term is averaged with this many events' worth of zero."""
_NEIGHBOURS = 10
_LATTICE_NODES = 33


def static_terms(residuals_s: FloatArray) -> tuple[FloatArray, FloatArray]:
    """Split residuals (events, station-phases; NaN for no pick) into static terms and the rest.

    This is a median polish: each event's median is taken out too, as an error of its origin
    time. What remains is clipped at 3σ, so that no bad pick marks its neighbourhood.
    """
    terms_s = np.zeros(residuals_s.shape[1])
    rest_s = residuals_s.copy()
    for _ in range(5):
        rest_s -= np.nanmedian(rest_s, axis=1, keepdims=True)
        change_s = np.nanmedian(rest_s, axis=0)
        terms_s, rest_s = terms_s + change_s, rest_s - change_s
    limit_s = 3 * MAD_TO_SIGMA * np.nanmedian(np.abs(rest_s), axis=0)
    return terms_s, np.clip(rest_s, -limit_s, limit_s)


def neighbourhood_m(sources_m: FloatArray) -> float:
    """Return the usual distance from a source to its tenth nearest."""
    from scipy.spatial import KDTree

    distance_m, _ = KDTree(sources_m).query(sources_m, k=[min(_NEIGHBOURS + 1, len(sources_m))])
    return float(np.median(distance_m))


def source_specific_terms(
    grid: Grid, sources_m: FloatArray, remainders_s: FloatArray, radius_m: float
) -> tuple[Grid, FloatArray]:
    """Return a lattice over the part of a grid near the sources, and the terms on it.

    The term at x is Σ k r / (1 + Σ k) over sources, with k = exp(-|x - xᵢ|² / 2 radius²). It
    fades to zero away from them, where only the static term is left.
    """
    low_m = np.clip(sources_m.min(axis=0) - 4 * radius_m, grid.low_m, grid.high_m)
    high_m = np.clip(sources_m.max(axis=0) + 4 * radius_m, grid.low_m, grid.high_m)
    lattice = coarsened(Grid.spanning(low_m, high_m, radius_m / 2), _LATTICE_NODES)
    widths_m = np.maximum(radius_m, lattice.spacing_m)  # A lattice holds nothing finer.
    along_x, along_y, along_z = (
        np.exp(-0.5 * ((axis[:, None] - source) / width) ** 2)
        for axis, source, width in zip(lattice.axes, sources_m.T, widths_m, strict=True)
    )
    values = np.hstack([np.nan_to_num(remainders_s), np.isfinite(remainders_s)])
    sums = np.array([[(along_z * (x * y)) @ values for y in along_y] for x in along_x])
    total, weight = np.split(sums, 2, axis=-1)
    return lattice, (total / (weight + _SHRINKAGE)).astype(np.float32)
