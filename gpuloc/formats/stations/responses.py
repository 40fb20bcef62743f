"""Instrument responses, from StationXML or an ObsPy Inventory."""

import logging
import re
import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np

from gpuloc.core.arrays import ComplexArray, FloatArray
from gpuloc.core.records import ChannelId, Coverage
from gpuloc.core.response import Response

logger = logging.getLogger(__name__)

_FOR_EVER = 2**63
_MOTION = re.compile(r"(?P<prefix>[NUMC]?)M(?P<per>/S(EC)?(?P<again>\*\*2|\^?2|/S(EC)?)?)?")
_METRES = {"": 1.0, "C": 1e-2, "M": 1e-3, "U": 1e-6, "N": 1e-9}


def read_responses(
    inventory: Any, channels: Mapping[ChannelId, Coverage]
) -> dict[ChannelId, list[Response]]:
    """Return the responses of some channels, for the epochs in which they have waveforms.

    A channel that gives only its sensitivity is taken to be flat. One whose response cannot be
    evaluated is left out with a warning.
    """
    responses: dict[ChannelId, list[Response]] = {}
    for network in inventory:
        for station in network:
            for entry in station:
                channel = ChannelId(network.code, station.code, entry.location_code, entry.code)
                if channel not in channels or not _is_given(entry.response):
                    continue
                start_ns = entry.start_date.ns if entry.start_date else -_FOR_EVER
                end_ns = entry.end_date.ns if entry.end_date else _FOR_EVER
                if not any(a < end_ns and start_ns < b for a, b in channels[channel].spans_ns):
                    continue
                nyquist_hz = (entry.sample_rate or channels[channel].rate_hz) / 2
                frequencies_hz = np.geomspace(nyquist_hz / 1e4, nyquist_hz, 400)
                try:
                    counts_per_m = _evaluated(entry.response, frequencies_hz)
                except Exception as error:  # ObsPy raises every kind, the bare one included
                    logger.warning("%s: its response is not used: %s", channel, error)
                    continue
                epoch = Response(start_ns, end_ns, frequencies_hz, counts_per_m)
                responses.setdefault(channel, []).append(epoch)
    return responses


def _is_given(response: Any) -> bool:
    return bool(response and (response.response_stages or response.instrument_sensitivity))


def _evaluated(response: Any, frequencies_hz: FloatArray) -> ComplexArray:
    first = (response.response_stages or [response.instrument_sensitivity])[0]
    units = first.input_units or response.instrument_sensitivity.input_units
    motion = _MOTION.fullmatch(str(units).upper())
    if not motion:
        raise ValueError(f"it is from {units}, not from ground motion")
    if response.response_stages:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            values = response.get_evalresp_response_for_frequencies(frequencies_hz, output="DISP")
    else:
        derivatives = bool(motion["per"]) + bool(motion["again"])
        gain = first.value / _METRES[motion["prefix"]]
        values = gain * (2j * np.pi * frequencies_hz) ** derivatives
    if not np.isfinite(values).all() or not np.abs(values).max() > 0:
        raise ValueError("its gain is zero or not a number")
    return np.where(values == 0, 1e-12 * np.abs(values).max(), values)
