"""The [match] section."""

from typing import Annotated

from pydantic import Field, PositiveFloat

from gpuloc.config.section import BandSetting, Section


class MatchConfig(Section):
    """Template matching. A template and a detection both need ``[imaging] min_stations``."""

    band_hz: BandSetting | None = None
    """The band in which waveforms are correlated. By default it is that of ``[signal]``."""
    window_s: PositiveFloat | None = None
    """The length of a template's window of S. By default it holds four fifths of the energy that
    follows S in the given events."""
    min_snr: Annotated[float, Field(gt=1)] = 2.0
    """The ratio of a window's amplitude to the noise's before P that an event must reach, at
    enough stations, to become a template."""
    radius_m: PositiveFloat | None = None
    """How far from a template events are sought. By default it is one
    wavelength of the template's S wave."""
    merge_correlation: Annotated[float, Field(gt=0, le=1)] = 0.9
    """An event that a clearer template matches this well is no template itself."""
    false_alarms_per_hour: PositiveFloat = 0.1
    """Sets the threshold: how often time-reversed templates may pass it, all together."""
