"""The choices that a configuration leaves open, derived from the geometry and the records."""

import numpy as np

from gpuloc.core.constants import CONSTANTS
from gpuloc.core.errors import InputError
from gpuloc.core.time import Clock
from gpuloc.core.times import TravelTimes, crossing_s
from gpuloc.core.units import round_to_digits, with_unit
from gpuloc.imaging.layout import near_time_s
from gpuloc.pipeline.feeds import usual_rate_hz
from gpuloc.pipeline.learning import Learnt, expected, learn_bands
from gpuloc.project.inputs import Project
from gpuloc.runtime.log import stage
from gpuloc.signal.features import CfSettings
from gpuloc.signal.filters import HIGHEST_CORNER, Band, passes
from gpuloc.signal.functions import FUNCTIONS


def choose_cf(
    project: Project, times: TravelTimes, band_hz: Band | None, least_s: float = 0.0
) -> CfSettings:
    """Return the configured characteristic function, with windows and a rate that suit a band."""
    config, error = project.config.signal, project.config.imaging.model_error
    error_s = CONSTANTS.window_model_errors * error * near_time_s(times)
    if band_hz:
        width_hz = min(band_hz[1], HIGHEST_CORNER * usual_rate_hz(project)) - band_hz[0]
        natural_s = max(CONSTANTS.window_cycles / width_hz, error_s)
    else:
        natural_s = max(float(np.median(crossing_s(times))), error_s)
    short_s = config.short_s or round_to_digits(max(natural_s, least_s))
    long_s = config.long_s or round_to_digits(FUNCTIONS[config.function].long_per_short * short_s)
    rate_hz = config.rate_hz or round_to_digits(
        min(CONSTANTS.window_samples / short_s, usual_rate_hz(project))
    )
    if band_hz and long_s < 2 * short_s:
        raise InputError(
            f"long_s, {with_unit(long_s, 's')}, is under twice short_s, {with_unit(short_s, 's')}.",
            place="[signal]",
            remedy="Lengthen it, or leave it out.",
        )
    return CfSettings(config.function, band_hz, Clock.from_rate(rate_hz), short_s, long_s)


def choose_band(project: Project, times: TravelTimes | None = None) -> Band:
    """Return the configured band, or else the one in which events stand out most."""
    return choose_bands(project, times).band_hz


def choose_bands(project: Project, times: TravelTimes | None = None) -> Learnt:
    """Return the configured band, or else what clear events show. A stream has none to show."""
    rate_hz = usual_rate_hz(project)
    if band_hz := project.config.signal.band_hz:
        if not passes(band_hz, rate_hz):
            highest = with_unit(HIGHEST_CORNER * rate_hz, "Hz")
            raise InputError(
                f"band_hz starts at {with_unit(band_hz[0], 'Hz')}, too high for records at "
                f"{with_unit(rate_hz, 'Hz')}.",
                place="[signal]",
                remedy=f"Keep it below {highest}, or leave it out.",
            )
        return Learnt(band_hz)
    times = times or project.times
    usual = expected(project, times)
    if project.waveforms.streamed is not None:
        return usual
    with stage("band"):
        return learn_bands(project, times, choose_cf(project, times, usual.band_hz))
