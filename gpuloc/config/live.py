"""The [live] section."""

from typing import Annotated

from pydantic import Field, NonNegativeFloat, PositiveFloat

from gpuloc.config.section import Section
from gpuloc.core.form import Form


class LiveConfig(Section):
    """Real-time location."""

    latency_s: Annotated[float, Field(gt=0, le=1800)] = 30.0
    """How long samples are waited for, once the median station has passed their time. It must
    be longer than a packet."""
    alert_latency_s: NonNegativeFloat | None = None
    """A shorter wait for alerts alone. They come sooner, but then depend on when packets arrive,
    and so do the ids of events."""
    alert_stations: Annotated[int, Field(ge=4, le=50)] = 5
    """How many of the nearest stations must agree on a P wave for an alert."""
    select: tuple[str, ...] = ()
    """SeedLink selectors, such as ``["HH?", "EHZ"]`` or ``["!LH?"]``. By default all channels
    are asked for."""
    frames: Form | None = None
    """How frames are stacked: by gathering a block of them at once, or by scattering samples
    into a ring of unfinished frames. The events are the same. By default a GPU scatters if the
    ring fits, and a CPU gathers."""
    max_events_per_minute: PositiveFloat = 90.0
    """Bounds the work in a swarm. Past it, the weakest events are left to ``scan``."""
    rupture_magnitude: float | None = None
    """An event of this magnitude or more has its rupture imaged and its frames kept as a movie."""
