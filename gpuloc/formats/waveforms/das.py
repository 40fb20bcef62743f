"""The files of a fibre-optic interrogator, laid in order of time."""

import logging
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import pairwise
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

from gpuloc.core.arrays import Float32Array, FloatArray
from gpuloc.core.errors import InputError, require
from gpuloc.core.records import BRIDGED_SAMPLES
from gpuloc.core.time import NS_PER_S, format_time
from gpuloc.core.units import few, with_unit
from gpuloc.formats.atomic import atomic_path
from gpuloc.formats.finding import find_files
from gpuloc.formats.waveforms import segy
from gpuloc.formats.waveforms.das_formats import (
    HDF5_LOCK,
    Recording,
    first_bytes,
    patch_recordings,
    recordings,
)
from gpuloc.formats.waveforms.files import unreadable
from gpuloc.formats.waveforms.runs import Chain, Damaged, FilePart, Samples, chains, keeps_pace

logger = logging.getLogger(__name__)

_MAGIC = (b"\x89HDF", b"TDSm")
_AT_ONCE = 16_000_000
"""Samples of all channels together."""
_MISSING = -1
"""In a chain, the number that stands for a few samples which no recording has."""


@dataclass(frozen=True, eq=False)
class DasFiles:
    """Recordings with the same channels, laid in order of time. No file is held open."""

    recordings: list[Recording]
    stretches: list[Chain]
    """Each has no gap of more than `BRIDGED_SAMPLES`."""
    axis: str
    """``distance``, or ``channel`` where the files only number their channels."""
    positions: FloatArray
    """Of each channel along that axis; distances are in metres."""
    quantity: str
    """DASCore's ``data_type``, such as ``strain_rate``. Empty if the files do not say."""

    @classmethod
    def open(cls, source: Any) -> "DasFiles":
        """Index a file, a pattern or a folder tree; or DASCore's patches, or a spool."""
        if isinstance(source, str | PathLike):
            found, name = _in_files(Path(source)), str(source)
        else:
            patches = [source] if hasattr(source, "dims") else source
            found, name = [r for patch in patches for r in patch_recordings(patch)], "the patches"
        first = found[0]
        for other in found:
            if str(other.setup) != str(first.setup):
                raise InputError(
                    f"it has {other.setup}, and {Path(first.name).name} has {first.setup}.",
                    file=other.name,
                    remedy="Make a project for each set-up of the interrogator.",
                )
        stretches = chains(enumerate(recording.run for recording in found))
        _warn_of_gaps(name, stretches)
        axis, quantity = first.setup.axis, first.setup.quantity
        return cls(found, _bridged(stretches), axis, first.positions(), quantity)

    def read(self, stretch: Chain, first: int, stop: int) -> Iterator[Samples]:
        """Yield samples of a stretch in order, in pieces of (channels, samples) of bounded size.

        They have the type in which they are stored. Missing ones are NaN.
        """
        most = max(1, _AT_ONCE // len(self.positions))
        for at, (number, part) in zip(stretch.firsts, stretch.links, strict=True):
            low = part.first + max(first - at, 0)
            high = min(part.first + stop - at, part.stop)
            for start in range(low, high, most):
                end = min(start + most, high)
                if number == _MISSING:
                    yield np.full((len(self.positions), end - start), np.nan, np.float32)
                else:
                    data = self.recordings[number].read(start, end)
                    yield np.ascontiguousarray(data, data.dtype.newbyteorder("="))


def is_patches(source: object) -> bool:
    """Tell, without DASCore, whether some waveforms are its patches or its spool."""
    first = source[0] if isinstance(source, list | tuple) and source else source
    return type(first).__module__.startswith("dascore.")


def looks_like_das(source: object) -> bool:
    """Tell, without DASCore, whether some waveforms are in the containers of interrogators."""
    try:
        paths = find_files(Path(source).absolute()) if isinstance(source, str | Path) else []
        return is_patches(source) or any(
            first_bytes(path).startswith(_MAGIC) for path in paths[:20]
        )
    except InputError:
        return False


def write_das(
    strain_rate: Float32Array, distances_m: FloatArray, start_ns: int, rate_hz: float, path: Path
) -> None:
    """Write (channels, samples) in DASCore's own format."""
    steps_ns = round(NS_PER_S / rate_hz) * np.arange(strain_rate.shape[1])
    patch = require("dascore", "das").Patch(
        data=strain_rate,
        coords={"distance": distances_m, "time": (start_ns + steps_ns).astype("datetime64[ns]")},
        dims=("distance", "time"),
        attrs={"data_type": "strain_rate"},
    )
    with atomic_path(path) as temporary, HDF5_LOCK:
        temporary.unlink(missing_ok=True)
        patch.set_units(distance="m").io.write(temporary, "DASDAE")


def _in_files(source: Path) -> list[Recording]:
    paths, strays = find_files(source.absolute()), []
    # Some formats keep one data set in a folder of files.
    is_dataset = source.is_dir() and not all(segy.recognises(first_bytes(path)) for path in paths)
    if is_dataset and (whole := recordings(source)[0]):
        return whole
    found, noted = [], defaultdict(list)
    for path in paths:
        own, notes = recordings(path)
        found += own
        for note in notes:
            noted[note].append(path.name)
        if not own and (path == source.absolute() or first_bytes(path).startswith(_MAGIC)):
            raise unreadable(path, Damaged("it is cut short, or in no format of DASCore's"))
        if not own:
            strays.append(path.name)
    if not found:
        raise InputError(
            f"DASCore reads none of {few(strays) or 'these files'}.",
            file=source,
            remedy="`stations` is a cable, so point `waveforms` at its interrogator's files.",
        )
    if strays:
        logger.warning("%s: skipped, as DASCore cannot read them: %s.", source, few(strays))
    for note, names in noted.items():
        logger.warning("%s: %s", few(names), note)
    return found


def _missing(before: Chain, after: Chain) -> int:
    """Return how many samples would fill the time between two stretches."""
    return round(
        (after.sampling.start_ns - before.sampling.end_ns) / NS_PER_S * before.sampling.rate_hz
    )


def _bridged(stretches: Sequence[Chain]) -> list[Chain]:
    """Join stretches across a few missing samples. A gap would restart every channel's filter."""
    joined = list(stretches[:1])
    for after in stretches[1:]:
        before, sampling = joined[-1], after.sampling
        is_alike = keeps_pace(sampling.rate_hz, before.sampling.rate_hz, sampling.count)
        if is_alike and (count := _missing(before, after)) <= BRIDGED_SAMPLES:
            before.extend(_MISSING, FilePart(after.links[0][1].run, 0, count))
            for link in after.links:
                before.extend(*link)
        else:
            joined.append(after)
    return joined


def _warn_of_gaps(name: str, stretches: Sequence[Chain]) -> None:
    """Name the gaps that are shorter than the waveforms before them: longer ones are by design."""
    gaps = []
    for before, after in pairwise(stretches):
        count, sampling = _missing(before, after), before.sampling
        if 0 < count < sampling.count:
            length = with_unit(count / sampling.rate_hz, "s")
            gaps.append(f"{length} at {format_time(sampling.end_ns)}")
    if gaps:
        message = "%s: gaps of %s. Those of up to %d samples are filled in."
        logger.warning(message, name, few(gaps, 3), BRIDGED_SAMPLES)
