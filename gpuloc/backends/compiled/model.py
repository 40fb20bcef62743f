"""The steps of the model as kernels: kernels/cuda/{peaks,rows,fit,points}.cu."""

from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np

from gpuloc.backends.compiled import spectral
from gpuloc.backends.compiled.structs import Struct, on_device, packed
from gpuloc.backends.compiled.times import lookup, points_of
from gpuloc.core.arrays import FloatArray
from gpuloc.core.device import Device, Resident
from gpuloc.core.hypocentres import Hypocentres
from gpuloc.core.model import (
    HISTOGRAM_RANGE,
    NEAR_PEAKS,
    Blurring,
    ErrorFit,
    Evidence,
    Fit,
    PeakSearch,
    Ranking,
    StackedRows,
    Subtraction,
    Trials,
    Weigher,
)
from gpuloc.core.onsets import OnsetSearch, WindowOnsets
from gpuloc.core.peaks import Peaks
from gpuloc.core.stretches import Filtered, Filtering
from gpuloc.core.times import TravelTimes

_BATCH_CELLS = 200_000
"""Trials times rows, in one launch."""
_FIT_ARRAYS, _UNKNOWNS = 45, 9
"""As in fit.cu: the doubles of scratch for a row, and those of a trial's state."""
_TILE_ROWS, _MOST_GROUPED = 256, 24
"""As in points.cu, and the most points that share a tile of rows."""


@dataclass(frozen=True)
class CompiledModel:
    """Its arrays stay on the device until they are read."""

    device: Device

    def find_peaks(self, search: PeakSearch) -> Peaks:
        device, shape = self.device, (search.n_rows, search.length)
        if (search.live.shape, len(search.other_wave)) != (shape, search.n_rows):
            raise ValueError("the functions do not fit the station-phases")
        warps, struct = device.warps(*shape), packed(device, search)
        flags, counts = device.empty(shape, np.uint8), device.empty(search.n_rows, np.int32)
        device.run("peaks.flag_peaks", warps, struct, flags, counts)
        width = int(device.download(counts).max()) + 1
        kinds = float, float, float, float, np.int32, np.uint8
        lists = [device.empty((search.n_rows, width), kind) for kind in kinds]
        keys = device.empty((warps, width), np.uint64)
        device.run("peaks.list_peaks", warps, struct, flags, width, keys, *lists)
        masks = on_device(device, search.live, np.uint8), device.zeros(shape, np.uint8)
        return Peaks(*(Resident(device, array) for array in (*lists, *masks)))

    def return_periods(self, ranking: Ranking) -> Resident:
        device, n_rows, width = self.device, ranking.peaks.n_rows, ranking.peaks.width
        warps, periods = device.warps(n_rows, 4 * width), device.empty((n_rows, width), float)
        scratch = device.empty((warps, 6, width), float)
        device.run("rows.return_periods", warps, packed(device, ranking), scratch, periods)
        return Resident(device, periods)

    def stacked_rows(self, blurring: Blurring) -> StackedRows:
        device, n_rows, length = self.device, blurring.peaks.n_rows, blurring.peaks.length
        warps, pad = device.warps(n_rows, length), int(np.ceil(4 * blurring.sigmas.max())) + 8
        tilted = _tilted(tuple(blurring.tilts), blurring.bins)
        n_bins = tilted.shape[1]
        scratch = device.empty((warps, length + 6 * pad), float)
        counts = device.empty((warps, n_bins + length), np.int32)
        rows = device.empty((n_rows, length), np.float32)
        statistics = device.empty((n_rows, 2 + blurring.n_tilts), float)
        given = packed(device, blurring), pad, device.upload(tilted), n_bins
        device.run("rows.stacked_rows", warps, *given, scratch, counts, rows, statistics)
        found = device.download(statistics)
        return StackedRows(Resident(device, rows), found[:, 0], found[:, 1], found[:, 2:])

    def subtract(self, subtraction: Subtraction) -> Peaks:
        device, peaks = self.device, subtraction.peaks
        unexplained = device.empty((peaks.n_rows, peaks.width), np.uint8)
        in_coda = device.empty((peaks.n_rows, peaks.length), np.uint8)
        warps = device.warps(peaks.n_rows, peaks.width)
        device.run("peaks.subtract", warps, packed(device, subtraction), unexplained, in_coda)
        return replace(
            peaks, unexplained=Resident(device, unexplained), in_coda=Resident(device, in_coda)
        )

    def fit(self, fit: Fit, trials: Trials) -> Hypocentres:
        size, struct = max(1, _BATCH_CELLS // fit.peaks.n_rows), packed(self.device, fit)
        batches = (slice(first, first + size) for first in range(0, len(trials.origins), size))
        return Hypocentres.joined([self._fit(fit, struct, trials, batch) for batch in batches])

    def time_onsets(self, search: OnsetSearch) -> WindowOnsets:
        return spectral.time_onsets(self.device, search)

    def filter_stretches(self, filtering: Filtering) -> Filtered:
        return spectral.filter_stretches(self.device, filtering)

    def weigher(self, evidence: Evidence, times: TravelTimes) -> Weigher:
        device, n_rows = self.device, evidence.n_rows
        struct, look_up = packed(device, evidence), lookup(device, times)

        def weigh(points_m: FloatArray, blurs_m: FloatArray) -> tuple[FloatArray, FloatArray]:
            points, count = device.upload(np.column_stack([points_m, blurs_m])), len(points_m)
            warps, results = device.warps(count, 2 * n_rows), device.empty((2, count), float)
            group = min(-(-count // warps), _MOST_GROUPED)
            given = struct, count, group, points, look_up.times_s(points)
            scratch = device.empty((warps, 3 * _TILE_ROWS + 4 * group), float)
            device.run("points.weigh_points", warps, *given, scratch, results)
            logs, origins = device.download(results)
            return logs, origins

        return weigh

    def fit_errors(self, fit: ErrorFit) -> FloatArray:
        device, log_factors = self.device, self.device.empty(3, float)
        scratch = device.empty((4 * NEAR_PEAKS + 2, fit.n_rows), float)
        device.run("points.fit_errors", 1, packed(device, fit), scratch, log_factors)
        return device.download(log_factors)

    def _fit(self, fit: Fit, struct: Struct, trials: Trials, batch: slice) -> Hypocentres:
        device, n_trials, n_rows = self.device, len(trials.origins[batch]), fit.peaks.n_rows
        warps, start = device.warps(n_trials, 200 * n_rows), np.zeros((n_trials, _UNKNOWNS))
        start[:, :3], start[:, 3] = trials.xyz_m[batch], trials.origins[batch]
        states, leverages = device.upload(start), device.zeros((n_trials, n_rows), float)
        scratch = device.empty((warps, _FIT_ARRAYS, n_rows), float)
        results = device.empty((n_trials, 4 * n_rows + 18), float)
        look_up, weigh = lookup(device, trials.times), trials.weigh
        for turn in range(fit.passes):
            if fit.moves or not turn:
                weights = weigh and device.upload(weigh(points_of(device, states)))
                looked_up = *look_up(states), weights
            carried = scratch, states, leverages, results
            device.run("fit.fit_trials", warps, struct, n_trials, turn, *looked_up, *carried)
        state, found = device.download(states), device.download(results)
        by_row = found[:, : 4 * n_rows].reshape(n_trials, 4, n_rows)
        return Hypocentres(
            xyz_m=state[:, :3],
            origin=state[:, 3],
            delays=by_row[:, 0],
            residuals=by_row[:, 1],
            association=by_row[:, 2],
            precision=by_row[:, 3],
            covariance=found[:, -18:-2].reshape(-1, 4, 4),
            log_bayes=found[:, -2],
            model_error=found[:, -1],
        )


@lru_cache(4)
def _tilted(tilts: tuple[float, ...], bins: float) -> FloatArray:
    """Return exp(tilt × level) for each bin of the histogram."""
    levels = np.arange(-HISTOGRAM_RANGE * bins, HISTOGRAM_RANGE * bins) / bins
    return np.exp(np.outer(tilts, levels))
