"""The [imaging] section."""

from typing import Annotated

from pydantic import Field, PositiveFloat, PositiveInt

from gpuloc.config.section import FileSetting, Section
from gpuloc.core.form import Form
from gpuloc.imaging.conditions import ConditionName
from gpuloc.imaging.weights import Weighting


class ImagingConfig(Section):
    """How characteristic functions become events."""

    condition: ConditionName = "geometric"
    """How station-phases combine: their geometric mean, their plain sum, the product of the sums
    within groups of stations (high-resolution Kirchhoff summation), or their semblance.
    ``coherent`` stacks the signed waveforms of a dense array, with radiation patterns."""
    calibration: FileSetting | None = None
    """For ``coherent``, the ``calibration.json`` of an earlier run. Left out, statics, gains and
    wavelets are learnt from the record's clearest events."""
    groups: Annotated[int, Field(ge=1, le=32)] | None = None
    """How many groups to cluster the stations into. By default the station list's ``group``
    column decides, or else the wells or patches found."""
    weights: Weighting | None = None
    """Whether near stations count for more in the stack. By default all count alike."""
    nearest: Annotated[int, Field(ge=3)] | None = None
    """Stack only this many nearest stations at each node."""
    model_error: Annotated[float, Field(ge=0, le=0.2)] = 0.03
    """The error of a travel time expected beforehand, as a share of it. Each event fits its own."""
    false_alarms_per_hour: PositiveFloat = 0.5
    """Sets the automatic threshold: how often stations shifted in time would give an event. Among
    many events that rate is allowed to be higher, in proportion."""
    threshold: PositiveFloat | None = None
    """Replaces the automatic threshold with a fixed one, on the scale of the ``stack`` column."""
    min_stations: PositiveInt = 3
    """The fewest stations that must have an associated arrival for a detection to be reported."""
    form: Form = "gather"
    """How the grid is stacked: each node gathers its samples, or each sample is scattered into a
    ring of frames, which visits every node and is slower. The events are the same. Left out, a GPU
    scatters the envelopes of ``sum`` and ``groups``."""
