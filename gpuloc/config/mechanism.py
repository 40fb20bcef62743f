"""The [mechanism] section."""

from typing import Literal

from pydantic import Field, NonNegativeFloat

from gpuloc.config.section import Section


class MechanismConfig(Section):
    """Moment-tensor imaging."""

    enabled: bool = False
    """Find each event's moment tensor, as `--mechanism` does."""
    tensor: Literal["deviatoric", "full"] = "deviatoric"
    """`full` allows a change of volume, and needs better coverage."""
    polarity: Literal["normal", "reversed"] = "normal"
    """`reversed` if counts fall when the ground moves along a channel's axis, as with geophones
    wired to the exploration standard."""
    flipped: tuple[str, ...] = ()
    """Patterns of channels that are opposite to the rest, such as `"5B.1107.*"`."""
    model_error: float = Field(default=0.02, ge=0, le=0.2)
    """The standard deviation of a predicted travel time, as a share of it."""
    radius_m: NonNegativeFloat | None = None
    """How far from the hypocentre, along each axis, the tensor is imaged. Left out, one
    wavelength. It stops at the edges of the grid, so a large value images all of it."""
