"""The [relocate] section."""

from typing import Annotated

from pydantic import Field, NonNegativeInt, PositiveFloat, PositiveInt

from gpuloc.config.section import Section


class RelocateConfig(Section):
    """Relative relocation. The weights of delays are measured from their residuals."""

    neighbours: PositiveInt = 10
    """Each event is paired with this many of its nearest."""
    min_links: Annotated[int, Field(ge=4)] = 6
    """The fewest station-phases that the events of a pair share."""
    max_separation_m: PositiveFloat | None = None
    """Events farther apart than this are not paired. By default it is the usual distance
    from an event to its fourth nearest station."""
    correlate: bool = True
    """Whether to measure delays from the waveforms, where there are waveforms and no ``--cc``."""
    min_correlation: Annotated[float, Field(gt=0, lt=1)] = 0.7
    """The least coefficient at which a measured delay is used."""
    iterations: PositiveInt = 8
    """How often the weights are renewed, for picks and then again for correlation delays."""
    bootstrap: NonNegativeInt = 50
    """How many times residuals are drawn anew to find the errors. Zero gives no errors."""
