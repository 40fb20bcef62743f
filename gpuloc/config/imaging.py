"""The [imaging] section."""

from typing import Annotated

from pydantic import Field, PositiveFloat, PositiveInt

from gpuloc.backends.scatter import Form
from gpuloc.config.section import Section
from gpuloc.imaging.conditions import ConditionName
from gpuloc.imaging.layout import Weighting


class ImagingConfig(Section):
    """How features become events."""

    condition: ConditionName = "geometric"
    """How station-phases combine: their geometric mean, their plain sum, the product of the sums
    within groups of stations (high-resolution Kirchhoff summation), or their semblance."""
    groups: Annotated[int, Field(ge=1, le=32)] | None = None
    """How many groups to cluster the stations into. By default the station list's ``group``
    column decides, or else the wells or patches found."""
    weights: Weighting | None = None
    """Whether near stations count for more in the search of the grid. By default they do in
    ``locate``, unless the grid is very large, and do not in ``scan``, which is then faster."""
    nearest: Annotated[int, Field(ge=3)] | None = None
    """Stack only this many nearest stations at each node."""
    model_error: Annotated[float, Field(ge=0, le=0.2)] = 0.03
    """The expected error of a travel time, as a share of it."""
    false_alarms_per_hour: PositiveFloat = 0.5
    """Sets the automatic threshold: how often unrelated arrivals may line up well enough."""
    threshold: PositiveFloat | None = None
    """Replaces the automatic threshold with a fixed one, on the scale of the ``stack`` column."""
    min_stations: PositiveInt = 3
    """The fewest stations that must show an arrival for a detection to be reported."""
    form: Form = "gather"
    """How the grid is stacked: each node gathers its samples, or each sample is scattered into a
    ring of frames, which visits every node and is slower. The events are the same."""
