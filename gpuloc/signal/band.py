"""The frequency bands in which arrivals may stand out from the noise."""

import numpy as np

from gpuloc.core.constants import CONSTANTS
from gpuloc.core.units import round_to_digits
from gpuloc.signal.filters import HIGHEST_CORNER, Band

_OCTAVES = (0, 2, -2, 1, -1, 3)
"""From the expected band, in the order in which they are searched until one shows events."""


def expected_band(travel_s: float, rate_hz: float, top_hz: float = np.inf) -> Band:
    """Return the three octaves below where attenuation, the rate or the sensor cuts S off."""
    high = min(CONSTANTS.cycles_on_the_way / travel_s, 0.9 * HIGHEST_CORNER * rate_hz, top_hz)
    return high / 8, high


def candidate_bands(travel_s: float, rate_hz: float, top_hz: float = np.inf) -> list[Band]:
    """Return the expected band, and others that are whole octaves from it.

    >>> candidate_bands(7.5, 100.0)
    [(2.0, 16.0), (8.0, 45.0), (0.5, 4.0), (4.0, 32.0), (1.0, 8.0)]
    """
    highest = HIGHEST_CORNER * rate_hz
    lows = expected_band(travel_s, rate_hz, top_hz)[0] * 2.0 ** np.array(_OCTAVES)
    bands = ((low, min(8 * low, highest)) for low in lows if 3 * low < highest)
    return [(round_to_digits(low), round_to_digits(high)) for low, high in bands]
