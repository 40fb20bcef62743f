"""The [reverse] section."""

from typing import Annotated, Literal

from pydantic import Field, PositiveFloat, PositiveInt

from gpuloc.config.section import BandSetting, Section


class ReverseConfig(Section):
    """Time-reversal imaging."""

    signal: Literal["waveform", "envelope"] | None = None
    """What is sent back: the waveforms themselves, or their characteristic function, which has no
    polarity. Left out, waveforms where sensors are less than a wavelength apart."""
    phases: Annotated[tuple[Literal["P", "S"], ...], Field(min_length=1)] | None = None
    """The waves that are sent back, each from its own channels. Left out, P, and S too for the
    envelopes of fewer than 30 stations."""
    band_hz: BandSetting | None = None
    """The band that is sent back. Left out, that of [signal] for waveforms, and for envelopes one
    that suits the grid."""
    condition: Literal["maximum", "geometric", "clustered"] | None = None
    """How wavefields become an image. Left out, ``clustered`` for waveforms, since it bears
    changes of polarity, and ``maximum`` for envelopes. Beams have a condition of their own."""
    cluster_size: Annotated[int, Field(ge=2)] | None = None
    """The mean number of sensors in a cluster. Left out, six; for beams, the envelopes of fewer
    than 30 stations make one cluster."""
    sources: PositiveInt = 1
    """How many sources to look for in each event's window."""
    cell_m: PositiveFloat | None = None
    """The finite-difference cell. Left out, a quarter of the shortest wavelength."""
    step_s: PositiveFloat | None = None
    """The finite-difference time step. Left out, one that is stable and accurate."""
