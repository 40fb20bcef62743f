"""The frequency bands in which arrivals may stand out from the noise."""

import math
from itertools import pairwise

import numpy as np

from gpuloc.core.constants import CONSTANTS
from gpuloc.core.units import round_to_digits
from gpuloc.signal.filters import HIGHEST_CORNER, Band

_OCTAVES_BELOW, _OCTAVES_ABOVE = 2, 4
"""How far from the expected band events are sought."""


def expected_band(travel_s: float, rate_hz: float, top_hz: float = np.inf) -> Band:
    """Return the three octaves below where attenuation, the rate or the sensor cuts S off."""
    high = min(CONSTANTS.cycles_on_the_way / travel_s, 0.9 * HIGHEST_CORNER * rate_hz, top_hz)
    return round_to_digits(high / 8), round_to_digits(high)


def band_around(centre_hz: float, rate_hz: float, lowest_hz: float = 0) -> Band:
    """Return the three octaves round a frequency, as far as a rate and a limit allow.

    >>> band_around(5.66, 100.0), band_around(40.0, 100.0)
    ((2.0, 16.0), (14.0, 45.0))
    """
    highest = HIGHEST_CORNER * rate_hz
    low = min(max(centre_hz / math.sqrt(8), lowest_hz), highest / 3)
    return round_to_digits(low), round_to_digits(min(8 * low, highest))


def wide_bank(expected_hz: Band, rate_hz: float, lowest_hz: float = 0) -> tuple[Band, ...]:
    """Return adjoining bands from well below the expected one to well above it.

    >>> wide_bank((2.0, 16.0), 100.0)
    ((0.5, 1.4), (1.4, 4.0), (4.0, 11.0), (11.0, 32.0))
    """
    octaves = np.arange(0, _OCTAVES_BELOW + 3 + _OCTAVES_ABOVE + 1e-9, CONSTANTS.band_octaves)
    first_hz = np.clip(lowest_hz, expected_hz[0] / 2**_OCTAVES_BELOW, expected_hz[0])
    corners, highest = first_hz * 2.0**octaves, HIGHEST_CORNER * rate_hz
    bands = ((low, min(high, highest)) for low, high in pairwise(corners) if 1.5 * low < highest)
    return tuple((round_to_digits(low), round_to_digits(high)) for low, high in bands)
