"""The [magnitude] section."""

from typing import Literal

from pydantic import NonNegativeFloat, PositiveFloat

from gpuloc.config.section import BandSetting, FileSetting, Section


class MagnitudeConfig(Section):
    """ML where there are responses, a relative magnitude elsewhere, and Mw on request."""

    responses: FileSetting | None = None
    """Instrument responses: StationXML, dataless or RESP, as a file, a folder or a pattern. Left
    out, those in `stations`, if it has any."""
    attenuation: Literal["hutton-boore", "bakun-joyner", "luckett"] | tuple[float, float, float] = (
        "hutton-boore"
    )
    """A published law, or your own `[n, k, c]` in −log A0 = n log(r/100) + k (r − 100) + c, with
    r in km and A0 in mm."""
    band_hz: BandSetting | None = None
    """The band in which amplitudes are read. Left out, the imaging band for a relative magnitude,
    and for ML 1–30 Hz, widened down to 0.1 Hz on each channel whose noise allows it."""
    min_snr: NonNegativeFloat = 3.0
    """A station is rejected if its peak is under this many times the noise's root mean square."""
    offset: float = 0.0
    """Added to every value, to tie a relative magnitude to a catalogue's."""
    moment: bool = False
    """Also find Mw, the moment, the corner frequency and the stress drop, from S spectra. This
    needs responses."""
    density_kg_m3: PositiveFloat = 2700.0
    """Of the rock at the sources, for Mw."""
    free_surface: PositiveFloat = 2.0
    """The gain of S waves at the sensors, for Mw: 2 at the surface, 1 in deep wells or mines."""
