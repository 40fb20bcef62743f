"""Instrument responses from an ObsPy Inventory, checked for sense."""

import copy
import logging
import re
import warnings
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from itertools import combinations
from typing import Any

import numpy as np

from gpuloc.core.arrays import ComplexArray, FloatArray
from gpuloc.core.records import ChannelId, Coverage
from gpuloc.core.response import Response
from gpuloc.core.spans import Spans, intersect, subtract
from gpuloc.core.time import NS_PER_S, merge_spans
from gpuloc.core.units import few
from gpuloc.formats.stations.stationxml import epoch_ns

logger = logging.getLogger(__name__)

_PREFIXES = {"": 1.0, "K": 1e3, "D": 0.1, "C": 1e-2, "M": 1e-3, "U": 1e-6, "N": 1e-9, "P": 1e-12}
_SPELLINGS = (
    (r"[\s()*^.·_]", ""),
    (r"[µΜ]|MICRO(?=MET|GAL|G$)", "U"),
    ("MICRONS?", "UM"),
    (r"(NANO|MILLI|CENTI|KILO|PICO)", lambda found: found[0][0]),
    ("MET(ER|RE)S?", "M"),
    ("SEC(OND)?S?", "S"),
    ("PER", "/"),
    ("SQUARED|²", "2"),
    (r"/S/S$|/SS$|/?S-2$", "/S2"),
    (r"/?S-1$", "/S"),
)
_UNITS = {"M": (1.0, 0), "M/S": (1.0, 1), "M/S2": (1.0, 2), "GAL": (0.01, 2), "G": (9.80665, 2)}
_TOLERANCE = 0.1
"""The share by which two statements of one gain may differ: 0.04 units of magnitude."""
_FLAT_GEOPHONE = (
    "a short-period sensor with only a sensitivity is taken as flat, so magnitudes are too low "
    "for events with much energy below its natural frequency"
)
_STEP_NS = 2 * NS_PER_S
"""Epochs often end a second before or after the next one starts."""


def read_responses(
    inventory: Any, channels: Mapping[ChannelId, Coverage]
) -> dict[ChannelId, list[Response]]:
    """Return the responses of some channels for the epochs of their waveforms, the latest first.

    A channel that gives only its sensitivity is taken to be flat. Whatever is doubtful, and any
    channel that no response fits while others have one, is named in a warning.
    """
    listed = defaultdict(list)
    for network in inventory:
        for station in network:
            for entry in filter(_has_response, station):
                key = _key(ChannelId("", station.code, entry.location_code, entry.code))
                listed[key].append((network.code.upper(), epoch_ns(station, entry), entry))
    responses: dict[ChannelId, list[Response]] = {}
    doubts: dict[str, list[str]] = defaultdict(list)
    for channel, held in channels.items() if listed else ():
        found, said = [], []
        for network, span_ns, entry in listed[_key(channel)]:
            if channel.network.upper() in (network, "") and intersect([span_ns], held.spans_ns):
                try:
                    rate_hz = entry.sample_rate or held.rate_hz
                    response, doubt = _evaluated(entry.response, span_ns, rate_hz)
                    found.append(response)
                    if _is_geophone(channel) and not entry.response.response_stages:
                        doubt = _FLAT_GEOPHONE
                except Exception as error:  # ObsPy raises every kind, the bare one included
                    doubt = f"its response is not used: {error}"
                said.append(doubt)
        if found:
            marked = (
                replace(own, is_faulty=True) if _has_twin(own, found) else own for own in found
            )
            responses[channel] = sorted(marked, key=lambda response: -response.start_ns)
            said += _faults_of_epochs(found, held.spans_ns)
        elif not said:
            said.append(
                "no response fits its codes and time, so it gives no magnitude or mechanism"
            )
        for doubt in dict.fromkeys(filter(None, said)):
            doubts[doubt].append(str(channel))
    for doubt, names in doubts.items():
        logger.warning("%s: %s.", few(names), doubt)
    return responses


def motion_units(units: str | None) -> tuple[float, int]:
    """Return a unit's size in SI, and how often displacement is differentiated to give it.

    >>> [motion_units(units) for units in ("um/s", "NM/S/S", "m/(s**2)", "millimetres", "gal")]
    [(1e-06, 1), (1e-09, 2), (1.0, 2), (0.001, 0), (0.01, 2)]
    """
    text = str(units).partition(" - ")[0].upper()
    for pattern, plain in _SPELLINGS:
        text = re.sub(pattern, plain, text)
    for prefix, scale in _PREFIXES.items():
        if text.startswith(prefix) and (known := _UNITS.get(text.removeprefix(prefix))):
            return scale * known[0], known[1]
    raise ValueError(f"it is from {units}, not from ground motion")


def _key(channel: ChannelId) -> tuple[str, ...]:
    _, station, location, code = channel.as_recorded
    return station.upper(), location.strip("- ").upper(), code.upper()


def _has_response(entry: Any) -> bool:
    response = entry.response
    return bool(response and (response.response_stages or response.instrument_sensitivity))


def _ratio(one: Response, other: Response) -> float:
    """Return the greater of two gains over the lesser."""
    middle_hz = one.frequencies_hz[-1:] / 10
    ratio = float(abs(one.at(middle_hz)[0] / other.at(middle_hz)[0]))
    return max(ratio, 1 / ratio)


def _has_twin(response: Response, epochs: Sequence[Response]) -> bool:
    """Tell whether an epoch starts with another of another gain: neither supersedes the other."""
    twins = (other for other in epochs if other.start_ns == response.start_ns)
    return any(_ratio(response, twin) > 1 + _TOLERANCE for twin in twins)


def _faults_of_epochs(epochs: Sequence[Response], recorded: Spans) -> Iterator[str]:
    for one, other in combinations(epochs, 2):
        shared = intersect([(one.start_ns, one.end_ns)], [(other.start_ns, other.end_ns)])
        if _lasts(intersect(shared, recorded)) and (ratio := _ratio(one, other)) > 1 + _TOLERANCE:
            is_twin = one.start_ns == other.start_ns
            used = "They give no magnitude" if is_twin else "The one that starts later is used"
            yield f"epochs overlap, with gains {ratio:.3g} times apart. {used}"
    if _lasts(subtract(recorded, merge_spans({(e.start_ns, e.end_ns) for e in epochs}))):
        yield "some waveforms are outside every epoch of its response, and give no magnitude"


def _lasts(spans: Spans) -> bool:
    return any(end - start > _STEP_NS for start, end in spans)


def _is_geophone(channel: ChannelId) -> bool:
    """Go by SEED's codes: a short-period band with a seismometer, or a geophone."""
    return bool(re.fullmatch("[GDES][HL]|.P", channel.instrument))


def _evaluated(response: Any, span_ns: tuple[int, int], rate_hz: float) -> tuple[Response, str]:
    """Return the response, and any doubt about it."""
    frequencies_hz = np.geomspace(rate_hz / 2e4, rate_hz / 2, 400)
    stated, stages, doubt = response.instrument_sensitivity, response.response_stages, ""
    is_faulty = False
    units = (stages[0].input_units if stages else None) or stated.input_units
    check_hz = (stated and stated.frequency) or rate_hz / 20
    at_hz = np.r_[check_hz, frequencies_hz]
    values = (_through_stages(response, at_hz) if stages else stated.value) * _per_m(units, at_hz)
    if not np.isfinite(values).all() or not np.abs(values).max() > 0:
        raise ValueError("its gain is zero or not a number")
    if stages and stated and stated.value and stated.frequency:
        ratio = abs(values[0] / (stated.value * _per_m(stated.input_units or units, at_hz)[0]))
        if abs(ratio - 1) > _TOLERANCE:
            is_faulty = not str(stages[-1].output_units).upper().startswith("V")
            used = "It gives no magnitude" if is_faulty else "They end in volts, so that is used"
            doubt = f"the response's stages give {ratio:.2g} times its stated sensitivity. {used}"
            values = values if is_faulty else values / ratio
    counts_per_m = np.where(values == 0, 1e-12 * np.abs(values).max(), values)[1:]
    return Response(*span_ns, frequencies_hz, counts_per_m, is_faulty), doubt


def _per_m(units: str, frequencies_hz: FloatArray) -> ComplexArray:
    """Return how many of a unit a metre of displacement makes."""
    size, derivatives = motion_units(units)
    return np.asarray((2j * np.pi * frequencies_hz) ** derivatives / size, complex)


def _through_stages(response: Any, frequencies_hz: FloatArray) -> ComplexArray:
    """Return counts for one of the first stage's units. ObsPy would convert only some of those."""
    plain, first = copy.copy(response), copy.copy(response.response_stages[0])
    first.input_units, plain.response_stages = "M", [first, *response.response_stages[1:]]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return plain.get_evalresp_response_for_frequencies(
            frequencies_hz, output="DISP", hide_sensitivity_mismatch_warning=True
        )
