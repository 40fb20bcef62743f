"""The [magnitude] section."""

from typing import Literal

from pydantic import NonNegativeFloat

from gpuloc.config.section import BandSetting, FileSetting, Section


class MagnitudeConfig(Section):
    """The size of events: ML where there are responses, and a relative magnitude elsewhere."""

    responses: FileSetting | None = None
    """StationXML with instrument responses. Left out, those in `stations`, if it has any."""
    attenuation: Literal["hutton-boore", "bakun-joyner", "luckett"] | tuple[float, float, float] = (
        "hutton-boore"
    )
    """A published law, or your own `[n, k, c]` in −log A0 = n log(r/100) + k (r − 100) + c, with
    r in km and A0 in mm."""
    band_hz: BandSetting | None = None
    """The band in which amplitudes are read. Left out, 1–30 Hz for ML and the imaging band for a
    relative magnitude."""
    min_snr: NonNegativeFloat = 3.0
    """A station is rejected if its peak is under this many times the noise's root mean square."""
    offset: float = 0.0
    """Added to every value, to tie a relative magnitude to a catalogue's."""
