"""The neural picker that a configuration names, set up for a project."""

import logging

from gpuloc.backends.cpu import usable_cores
from gpuloc.config.signal import SignalConfig
from gpuloc.core.errors import InputError
from gpuloc.core.time import Clock
from gpuloc.core.units import with_unit
from gpuloc.signal.filters import HIGHEST_CORNER, Band
from gpuloc.signal.neural import Annotator
from gpuloc.signal.onnx_picker import OnnxPicker

logger = logging.getLogger(__name__)

_HIGH_PASS = 0.01
"""Of the picker's rate: at 100 Hz, 1 Hz is above the microseism."""


def open_annotator(config: SignalConfig, threads: int | None) -> Annotator | None:
    """Return the configured picker with its rate and its filter, if the function is ``neural``."""
    if config.function != "neural":
        if config.picker:
            logger.warning('[signal] picker is not used, because function is not "neural".')
        return None
    assert config.picker
    picker = OnnxPicker.open(config.picker)
    rate_hz, highpass_hz = config.picker_rate_hz or picker.rate_hz, config.picker_highpass_hz
    highpass_hz = _HIGH_PASS * rate_hz if highpass_hz is None else highpass_hz
    if highpass_hz >= HIGHEST_CORNER * rate_hz:
        raise InputError(
            f"picker_highpass_hz leaves nothing for a picker at {with_unit(rate_hz, 'Hz')}.",
            place="[signal]",
            remedy="Lower it, or leave it out.",
        )
    return Annotator(picker, Clock.from_rate(rate_hz), highpass_hz, threads or usable_cores())


def warn_if_deaf(annotator: Annotator, band_hz: Band) -> None:
    """Speak up if the band of the events lies above all that a picker is given."""
    if band_hz[0] >= HIGHEST_CORNER * annotator.clock.rate_hz:
        logger.warning(
            "a picker at %s hears nothing of the band %s. Set [signal] picker_rate_hz to about %g.",
            with_unit(annotator.clock.rate_hz, "Hz"),
            with_unit(band_hz, "Hz"),
            3 * band_hz[1],
        )
