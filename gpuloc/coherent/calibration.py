"""What an array has learnt, and its file: JSON with a line for each channel and phase."""

import json
import math
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np

from gpuloc.coherent.array import Array
from gpuloc.coherent.constants import COHERENT
from gpuloc.coherent.wavelet import Wavelet
from gpuloc.core.arrays import FloatArray
from gpuloc.core.errors import InputError
from gpuloc.formats.atomic import write_text
from gpuloc.formats.stored_json import read_stored_json

FORMAT, FORMAT_VERSION = "gpuloc array calibration", 1
_REMEDY = "Leave out [imaging] calibration to have it learnt again."


@dataclass(frozen=True)
class MagnitudeTie:
    """A magnitude is the logarithm of the stack's amplitude, plus this offset."""

    offset: float = 0.0
    kind: str = "Mrel"
    uncertainty: float = 0.0


@dataclass(frozen=True, eq=False)
class Calibration:
    """An array with its terms, and what they rest on. With no events, it has none."""

    array: Array
    events_tried: int = 0
    events_cohering: int = 0
    shared_covariance: FloatArray = field(default_factory=lambda: np.zeros((4, 4)))
    """Of x, y, depth and origin time: the error that the statics leave in every event."""
    magnitude: MagnitudeTie = MagnitudeTie()

    @property
    def is_sufficient(self) -> bool:
        return self.events_cohering >= max(
            COHERENT.enough_events, COHERENT.enough_share * self.events_tried
        )

    @property
    def has_failed(self) -> bool:
        """Whether there were events, and none of them cohered."""
        return self.events_tried > 0 and not self.events_cohering


def write_calibration(calibration: Calibration, path: Path) -> None:
    """Write a line for each row."""
    array = calibration.array
    head = {
        "format": FORMAT,
        "version": FORMAT_VERSION,
        "band_hz": array.band_hz,
        "events_tried": calibration.events_tried,
        "events_cohering": calibration.events_cohering,
        "magnitude": vars(calibration.magnitude),
        "shared_covariance": calibration.shared_covariance.tolist(),
        "wavelets": {
            p: vars(w) | {"samples": w.samples.tolist()} for p, w in array.wavelets.items()
        },
    }
    rows = (
        {"channel": channel, "phase": phase, "static_s": static_s, "gain": gain}
        for (channel, phase), static_s, gain in zip(
            _names(array), array.statics_s.tolist(), array.gains.tolist(), strict=True
        )
    )
    lines = [f"{json.dumps(key)}: {json.dumps(value)}" for key, value in head.items()]
    lines.append('"rows": [\n' + ",\n".join(map(json.dumps, rows)) + "\n]")
    write_text(path, "{" + ",\n".join(lines) + "}\n")


def read_calibration(path: Path, array: Array) -> tuple[Calibration, list[str]]:
    """Return a file's terms on an array, and the channels that it lacks. Those get no weight."""
    document = read_stored_json(
        path,
        FORMAT,
        FORMAT_VERSION,
        what="the calibration of an array",
        remedy=_REMEDY,
        remedy_if_other="Name the calibration.json of an earlier coherent run.",
    )
    try:
        calibration, lacking = _parse(document, array)
    except (LookupError, TypeError, ValueError, AttributeError) as error:
        raise InputError(f"it is damaged ({error!r}).", file=path, remedy=_REMEDY) from error
    if not calibration.array.gains.any():
        raise InputError("it names none of the channels in use.", file=path, remedy=_REMEDY)
    return calibration, lacking


def _names(array: Array) -> list[tuple[str, str]]:
    pairs = zip(array.row_channels, array.station_phases, strict=True)
    return [(str(channel), each.phase) for channel, each in pairs]


def _parse(document: dict[str, Any], array: Array) -> tuple[Calibration, list[str]]:
    terms = {(r["channel"], r["phase"]): (r["static_s"], r["gain"]) for r in document["rows"]}
    names, known = _names(array), {channel for channel, _ in terms}
    statics_s, gains = np.array([terms.get(name, (0, 0)) for name in names], float).T
    wavelets = {
        phase: Wavelet(np.array(own["samples"], float), float(own["start_s"]), float(own["step_s"]))
        for phase, own in document["wavelets"].items()
    }
    covariance = np.array(document["shared_covariance"], float).reshape(4, 4)
    low_hz, high_hz = map(float, document["band_hz"])
    numbers = [statics_s, gains, covariance, *(each.samples for each in wavelets.values())]
    if not (all(np.isfinite(each).all() for each in numbers) and 0 < low_hz < high_hz < math.inf):
        raise ValueError("a value is out of range")
    if not all(each.samples.any() and each.step_s > 0 for each in wavelets.values()):
        raise ValueError("a wavelet is empty")
    array = replace(
        array,
        band_hz=(low_hz, high_hz),
        wavelets={**array.wavelets, **wavelets},
        statics_s=statics_s,
        gains=gains,
    )
    counts = int(document["events_tried"]), int(document["events_cohering"])
    calibration = Calibration(array, *counts, covariance, MagnitudeTie(**document["magnitude"]))
    return calibration, [str(channel) for channel in array.channels if str(channel) not in known]
