"""The [signal] section."""

from typing import Any, Literal, Self

from pydantic import NonNegativeFloat, PositiveFloat, field_validator, model_validator

from gpuloc.config.section import BandSetting, FileSetting, Section
from gpuloc.signal.functions import FunctionName


class SignalConfig(Section):
    """How waveforms become characteristic functions. What is left out is derived."""

    function: FunctionName = "onset"
    """The characteristic function. ``as-is`` stacks waveforms that are probabilities already,
    and ``neural`` those that ``picker`` makes of ground motion."""
    picker: FileSetting | None = None
    """A neural picker, as an ONNX file."""
    picker_rate_hz: PositiveFloat | None = None
    """The rate of the samples that the picker is given. By default, the one it was trained at.
    A higher rate slows small events down for it."""
    picker_highpass_hz: NonNegativeFloat | None = None
    """The corner of a high-pass before the picker, or 0 for none. By default, a hundredth of its
    rate."""
    picker_with_onset: bool = False
    """Stack the product of the picker's probabilities and STA/LTA."""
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
    horizontals of each station's best sensor. In wells and mines, both are stacked from all."""
    exclude: tuple[str, ...] = ()
    """Patterns of stations or channels to leave out, such as ``"AF.FRAN"`` or ``"*.HH2"``."""

    @property
    def patterns(self) -> dict[str, tuple[str, ...]]:
        return {str(phase): codes for phase, codes in (self.channels or {}).items()}

    @model_validator(mode="after")
    def _neural_has_a_picker(self) -> Self:
        if self.function == "neural" and self.picker is None:
            raise ValueError('function = "neural" needs a line such as picker = "phasenet.onnx"')
        return self

    @field_validator("channels", mode="before")
    @classmethod
    def _as_lists(cls, given: Any) -> Any:
        if not isinstance(given, dict):
            return given
        return {key: [value] if isinstance(value, str) else value for key, value in given.items()}
