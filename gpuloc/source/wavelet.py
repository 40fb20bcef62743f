"""The wavelet that the stations share for one phase, and how much each holds at each shift."""

from dataclasses import dataclass

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from gpuloc.core.arrays import FloatArray, IntArray
from gpuloc.source.gather import PERIOD, Gather, onsets

LEAD, LENGTH = 3 * PERIOD // 4, 5 * PERIOD // 2
"""The samples of a wavelet before its onset, and in all."""
PHASE_DOUBT = 2 * PERIOD
"""How far all arrivals of a phase may be off together, beyond their own errors."""
FIRST_SWING = 0.25
"""The first swing of a wavelet is the first to reach this share of its peak."""


@dataclass(frozen=True, eq=False)
class Matches:
    """The correlation of some station-phases with their wavelet, which has unit energy."""

    rows: IntArray
    """Of the gather."""
    wavelet: FloatArray
    amplitudes: FloatArray
    """Shape (station-phases, shifts, channels)."""
    energies: FloatArray
    """Of the records in the wavelet's window: shape (station-phases, shifts)."""
    log_prior: FloatArray
    """Shape (station-phases, shifts)."""
    most: FloatArray
    """The greatest energy that each station-phase's wavelet could have."""

    def first_motion(self) -> tuple[float, float]:
        """Return the sign of the first swing, and the share of the peak that comes before it."""
        wavelet = self.wavelet / np.abs(self.wavelet).max()
        first = int(np.argmax(np.abs(wavelet) >= FIRST_SWING))
        before = wavelet[: max(1, first - PERIOD // 4)]
        return float(np.sign(wavelet[first])), float(np.abs(before).max())


def reach(doubt: FloatArray) -> int:
    """Return the samples that `match` reads either side of an arrival."""
    return int(1.5 * doubt.max()) + PHASE_DOUBT + LENGTH + PERIOD


def match(
    gather: Gather, rows: IntArray, delays: IntArray, sigma: FloatArray, doubt: FloatArray
) -> Matches:
    """Align some rows of a gather whatever their sign, and take the shape that they share.

    Each station-phase is due ``delays`` samples after the middle, give or take ``sigma``, and at
    most ``doubt``. Onsets give the first alignment, since they do not skip cycles.
    """
    middle = reach(doubt)
    values = gather.windows(gather.middle - middle + delays, 2 * middle + 1)[rows]
    sigma, doubt, each = sigma[rows, None], doubt[rows, None], np.arange(len(rows))
    shifts = np.arange(-int(doubt.max()), int(doubt.max()) + 1)
    log_prior = -0.5 * (shifts / sigma) ** 2

    slack = PHASE_DOUBT + int(np.median(doubt) / 2)
    firsts = middle + shifts[0] + np.arange(-slack, slack + 1)
    strengths = sliding_window_view(onsets(values), len(shifts), axis=1)[:, firsts]
    likely = strengths * np.exp(log_prior)[:, None]
    common = likely.max(axis=2).sum(axis=0).argmax()
    chosen = likely[:, common].argmax(axis=1)

    starts = firsts[common] - LEAD + np.arange(len(shifts))
    windows = sliding_window_view(values, LENGTH, axis=-1)[:, :, starts].swapaxes(1, 2)
    weights = 1 / np.sqrt(gather.variance(1.0)[rows, None, None])
    for _ in range(4):
        aligned = (windows[each, chosen] * weights).reshape(-1, LENGTH)
        wavelet = np.linalg.eigh(aligned.T @ aligned)[1][:, -1]
        amplitudes = windows @ wavelet
        held = np.square(amplitudes).sum(axis=2)
        chosen = np.argmax(held * np.exp(log_prior / 4), axis=1)
    energies = np.einsum("rscn,rscn->rs", windows, windows)
    most = np.max(held * (np.abs(shifts) <= doubt), axis=1)
    return Matches(rows, wavelet, amplitudes, energies, log_prior, most)
