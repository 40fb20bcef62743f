"""The [picks] section."""

from typing import Annotated

from pydantic import Field, PositiveFloat

from gpuloc.config.section import Section


class PicksConfig(Section):
    """Picking, and location from picks."""

    min_snr: Annotated[float, Field(ge=1)] = 1.4
    """The least ratio of amplitudes, after an onset to before it, at which it is picked."""
    model_error_s: PositiveFloat | None = None
    """The error of travel times, added to each pick's own. By default it is the share of the
    travel time that each event's residuals call for."""
    outlier_sigmas: Annotated[float, Field(ge=1)] = 3.0
    """Geiger's method rejects picks whose residual is over this many standard deviations."""
    fixed_depth_m: float | None = None
    """Holds every event of ``invert`` at this depth."""
