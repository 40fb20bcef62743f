"""A fibre-optic cable as a network: stations that are averages of neighbouring channels."""

import logging
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

from gpuloc.config.root import Config
from gpuloc.core.arrays import BoolArray, Float32Array, FloatArray, IntArray
from gpuloc.core.errors import InputError
from gpuloc.core.records import ChannelId
from gpuloc.core.station import Station
from gpuloc.core.units import few, round_to_digits, with_unit
from gpuloc.formats.stations.cable import Cable, read_cable
from gpuloc.formats.stations.surveys import read_surveys
from gpuloc.formats.tabular.frames import FRAME, is_frame
from gpuloc.formats.waveforms.ahead import SampleSource
from gpuloc.formats.waveforms.das import DasFiles, is_patches
from gpuloc.formats.waveforms.runs import Chain, FilePart, SampleRun, Samples
from gpuloc.project.imported_times import imported_grid
from gpuloc.project.travel_times import load_model
from gpuloc.signal.fibre import Averaging, neighbours, noise_levels, to_strain
from gpuloc.signal.filters import HIGHEST_CORNER

logger = logging.getLogger(__name__)

CHANNEL_CODE = "HSF"
"""SEED's code for strain along a fibre."""
_FEWEST_STATIONS, _MOST_STATIONS = 16, 256
"""Of a derived spacing. The most holds only while the band, and so the wavelength, is unknown."""
_SAMPLES = 1024
"""Of each of the three pieces that tell the channels' noise."""


@dataclass(frozen=True, eq=False)
class Fibre:
    """A cable's table and its interrogator's files, read when first needed."""

    config: Config
    table: Any
    """A path or a DataFrame."""
    source: Any
    """A path, or DASCore's patches."""
    network: str = ""
    """What tells its stations from those of the project's other cables."""

    @property
    def name(self) -> str:
        """Of the waveforms, for messages."""
        return "the patches" if is_patches(self.source) else str(self.source)

    @property
    def _cable_name(self) -> Path:
        return FRAME if is_frame(self.table) else Path(self.table)

    @cached_property
    def stations(self) -> list[Station]:
        """Each is named for its middle channel, counted from zero in the files."""
        digits = len(str(len(self._distances_m) - 1))
        codes = [f"C{own[len(own) // 2]:0{digits}d}" for own in self._groups]
        middles_m = np.array([self._distances_m[own].mean() for own in self._groups])
        places = self._cable.places(middles_m)
        return [
            Station(network=self.network, code=code, place=place, cable_m=middle_m)
            for code, place, middle_m in zip(codes, places, middles_m.tolist(), strict=True)
        ]

    @cached_property
    def indexed(self) -> list[tuple[SampleSource, list[SampleRun]]]:
        """The stations' waveforms, as an archive takes them."""
        files = self._files
        averaging = Averaging.of(self._strain, self._groups, self._noise, files.quantity)
        if self.config.fibre.remove_common_mode:
            averaging = averaging.without_common_mode(self._samples[0])
        channels = [ChannelId(self.network, s.code, "", CHANNEL_CODE) for s in self.stations]
        stretches = [_Stretch(files, chain, averaging) for chain in files.stretches]
        return [(stretch, stretch.runs(channels)) for stretch in stretches]

    @property
    def top_hz(self) -> float:
        """The frequency above which averaging weakens S: a station is half its wavelength."""
        step_m = np.median(np.abs(np.diff(self._distances_m)))
        channels = max(map(len, self._groups))
        return float(self._vs_m_s / (2 * step_m * channels)) if channels > 1 else np.inf

    @cached_property
    def _cable(self) -> Cable:
        """With its distances as the files have them, if the table has only channel numbers."""
        surveys, files = self.config.surveys, self._files
        cable = read_cable(self.table, read_surveys(surveys) if surveys else None)
        if cable.channels is None or cable.has_distances or files.axis != "distance":
            return cable
        line = np.polyfit(np.arange(len(files.positions)), files.positions, 1)
        return replace(cable, distances_m=np.polyval(line, cable.channels))

    @cached_property
    def _files(self) -> DasFiles:
        if not (isinstance(self.source, str | PathLike) or is_patches(self.source)):
            raise InputError(
                "this is a cable, whose channels must come from its interrogator's files.",
                file=self._cable_name,
                remedy='Name them, as in waveforms = "records/*.h5".',
            )
        return DasFiles.open(self.source)

    @cached_property
    def _distances_m(self) -> FloatArray:
        """Of each channel."""
        files, cable = self._files, self._cable
        if files.axis == "distance":
            return files.positions
        if cable.channels is None:
            raise InputError(
                "the waveforms number their channels, and give no distances.",
                file=self._cable_name,
                remedy="Add a column channel, with the number of each row's channel.",
            )
        return np.polyval(np.polyfit(cable.channels, cable.distances_m, 1), files.positions)

    @cached_property
    def _strain(self) -> Any:
        return to_strain(self._distances_m, self._files.quantity)

    @cached_property
    def _samples(self) -> list[Float32Array]:
        """Pieces from the start, the middle and the end of the longest stretch of waveforms."""
        stretch = max(self._files.stretches, key=lambda chain: chain.sampling.count)
        length = min(_SAMPLES, stretch.sampling.count)
        firsts = np.unique(np.linspace(0, stretch.sampling.count - length, 3).astype(int)).tolist()
        return [np.hstack(list(self._files.read(stretch, at, at + length))) for at in firsts]

    @cached_property
    def _noise(self) -> FloatArray:
        return noise_levels(self._strain @ piece for piece in self._samples)

    @cached_property
    def _usable(self) -> BoolArray:
        """Which channels are on the cable's path and alive."""
        distances_m, cable = self._distances_m, self._cable
        usable = cable.holds(distances_m)
        if np.count_nonzero(usable) < 3:
            raise InputError(
                f"it runs from {cable.distances_m[0]:g} to {cable.distances_m[-1]:g} m, and the "
                f"channels lie from {distances_m.min():g} to {distances_m.max():g} m.",
                file=self._cable_name,
                remedy="Measure distances as the interrogator does.",
            )
        self._tell("they lie beyond the ends of the cable's table", ~usable)
        for reason, bad in (
            ("they lie in a coil", cable.is_coiled(distances_m)),
            ("they are constant or not numbers", self._noise == 0),
        ):
            self._tell(reason, usable & bad)
            usable &= ~bad
        if not usable.any():
            raise InputError(
                "every channel on the cable is dead or coiled.",
                file=self.name,
                remedy="Check the waveforms and the cable's table.",
            )
        return usable

    @cached_property
    def spacing_m(self) -> float:
        """The length of fibre that is averaged into one station."""
        whole_m = float(np.ptp(self._distances_m[self._usable]))
        return self.config.fibre.spacing_m or self._half_wavelength_m(whole_m)

    @cached_property
    def _groups(self) -> list[IntArray]:
        """The channels of each station."""
        groups = neighbours(self._distances_m, self._usable, self.spacing_m)
        logger.info(
            "Cable: %s channels, averaged over up to %s into %d stations.",
            f"{np.count_nonzero(self._usable):,}",
            with_unit(round_to_digits(self.spacing_m), "m"),
            len(groups),
        )
        return groups

    def _half_wavelength_m(self, length_m: float) -> float:
        """Return the length whose average keeps four fifths of the S wave that a fibre hears best.

        That wave comes at 45° to the fibre, here at the top of the band.
        """
        if band_hz := self.config.signal.band_hz:
            half_m = self._vs_m_s / band_hz[1] / 2
        else:
            high_hz = HIGHEST_CORNER * self._files.stretches[0].sampling.rate_hz
            half_m = max(self._vs_m_s / high_hz / 2, length_m / _MOST_STATIONS)
        return min(half_m, length_m / _FEWEST_STATIONS)

    @cached_property
    def _vs_m_s(self) -> float:
        """The median along the cable."""
        model, cable = self.config.model, self._cable
        held_m = self._distances_m[cable.holds(self._distances_m)]
        places = cable.places(np.linspace(held_m.min(), held_m.max(), 99))
        projection = imported_grid(model.nonlinloc)[1] if model.nonlinloc else cable.projection
        points_m = np.array([projection.complete(place).xyz for place in places])
        return float(np.median(load_model(model, projection).velocity(points_m, "S")))

    def _tell(self, reason: str, left_out: BoolArray) -> None:
        edges = np.flatnonzero(np.diff(left_out, prepend=False, append=False)).reshape(-1, 2)
        spans = [
            "–".join(dict.fromkeys(f"{self._distances_m[end]:.6g}" for end in (first, stop - 1)))
            for first, stop in edges
        ]
        if spans:
            logger.warning("left out the channels at %s m: %s.", few(spans), reason)


@dataclass(frozen=True, eq=False)
class _Stretch:
    """Files that follow each other with no gap, as one file with a run for each station."""

    files: DasFiles
    chain: Chain
    averaging: Averaging

    def runs(self, channels: Sequence[ChannelId]) -> list[SampleRun]:
        sampling, behind = self.chain.sampling, self.averaging.behind
        timing = sampling.time_ns(behind), sampling.rate_hz, sampling.count - behind
        return [SampleRun(*timing, channel=own, number=row) for row, own in enumerate(channels)]

    def read(self, parts: Sequence[FilePart]) -> list[Samples]:
        low, high = min(part.first for part in parts), max(part.stop for part in parts)
        traces = self.averaging(self.files.read(self.chain, low, high + self.averaging.behind))
        return [traces[run.number, first - low : stop - low] for run, first, stop in parts]
