"""The [signal] section."""

from typing import Any, Literal

from pydantic import PositiveFloat, field_validator

from gpuloc.config.section import BandSetting, Section
from gpuloc.signal.functions import FunctionName


class SignalConfig(Section):
    """How waveforms become characteristic functions. What is left out is derived."""

    function: FunctionName = "onset"
    """The characteristic function. ``as-is`` stacks waveforms that are probabilities already."""
    band_hz: BandSetting | None = None
    """Lower and upper corner of the band-pass."""
    rate_hz: PositiveFloat | None = None
    """The rate at which characteristic functions are stacked."""
    short_s: PositiveFloat | None = None
    """The window in which an arrival is measured."""
    long_s: PositiveFloat | None = None
    """The window before it, in which the background is measured."""
    channels: dict[Literal["P", "S"], tuple[str, ...]] | None = None
    """By phase, patterns of channel codes, as in ``{ P = "*Z", S = ["*N", "*E"] }``. A phase that
    the table leaves out is not stacked. By default P is sought on the vertical and S on the
    horizontals of each station's best sensor."""
    exclude: tuple[str, ...] = ()
    """Patterns of stations or channels to leave out, such as ``"AF.FRAN"`` or ``"*.HH2"``."""

    @property
    def patterns(self) -> dict[str, tuple[str, ...]]:
        return {str(phase): codes for phase, codes in (self.channels or {}).items()}

    @field_validator("channels", mode="before")
    @classmethod
    def _as_lists(cls, given: Any) -> Any:
        if not isinstance(given, dict):
            return given
        return {key: [value] if isinstance(value, str) else value for key, value in given.items()}
