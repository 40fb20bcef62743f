"""Events and what is measured on them."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

from gpuloc.core.arrays import FloatArray
from gpuloc.core.place import Place
from gpuloc.core.time import format_time

MOMENT_COLUMNS = ("mw", "mw_uncertainty", "moment_n_m", "corner_frequency_hz", "stress_drop_mpa")
"""The measures that come with a moment magnitude."""
POLARITIES = {1: "positive", -1: "negative"}
"""The words for first motions, which are QuakeML's."""


@dataclass(frozen=True, kw_only=True)
class Pick:
    """An observed arrival. ``station`` is a `Station.name`, or a bare code from a file."""

    station: str
    phase: str
    time_ns: int
    uncertainty_s: float | None = None
    weight: float = 1.0
    snr: float | None = None
    channel: str = ""
    residual_s: float | None = None
    """Observed less predicted, once the event is located."""
    polarity: int = 0
    """The first motion: 1 along the channel's axis (up on a vertical), -1 against it, else 0."""


@dataclass(frozen=True)
class StationMagnitude:
    station: str
    value: float | None
    amplitude: float | None = None
    rejected: str = ""
    """Why the value was left out of the event's; empty if it was used."""
    channels: str = ""
    """The codes of those that gave the amplitude, with spaces between."""
    left_out: str = ""
    """The station's other channels, each with its fault."""
    mw: float | None = None
    mw_rejected: str = ""


@dataclass(frozen=True, kw_only=True)
class Magnitude:
    value: float | None
    """None when every station was rejected."""
    kind: str = ""
    uncertainty: float | None = None
    stations: tuple[StationMagnitude, ...] = field(default=(), repr=False)


@dataclass(frozen=True, kw_only=True)
class Mechanism:
    tensor: tuple[float, ...]
    """Mrr, Mtt, Mpp, Mrt, Mrp, Mtp (up, south, east), scaled to a unit scalar moment."""
    planes_deg: tuple[tuple[float, float, float], tuple[float, float, float]]
    """Strike, dip and rake of the two nodal planes."""
    fit: float
    """The share of the records' energy that the tensor explains."""


@dataclass(frozen=True, kw_only=True, eq=False)
class Event:
    """One row of a catalogue. An event that failed has no place, and a reason."""

    id: str
    time_ns: int
    place: Place | None = None
    covariance_m2: FloatArray | None = None
    """Of x, y and depth in the frame: shape (3, 3)."""
    picks: Sequence[Pick] = ()
    """A tuple in a result. On their way there they are `core.picks.Picks`."""
    magnitude: Magnitude | None = None
    mechanism: Mechanism | None = None
    measures: Mapping[str, float | str] = field(default_factory=dict)
    """Further columns of the catalogue, with their unit in their name."""
    flags: tuple[str, ...] = ()
    """Warnings, a word each, such as ``edge``."""
    reason: str = ""

    def __repr__(self) -> str:
        parts = [format_time(self.time_ns), _where(self.place) if self.place else self.reason]
        if self.magnitude and self.magnitude.value is not None:
            parts.append(f"{self.magnitude.kind or 'M'} {self.magnitude.value:.1f}")
        parts += [f"{len(self.picks)} picks" if self.picks else "", *self.flags]
        return f"<Event {self.id}: {', '.join(filter(None, parts))}>"


def _where(place: Place) -> str:
    if place.is_geographic:
        return f"{place.latitude:.4f}°, {place.longitude:.4f}°, {place.depth_m / 1000:.2f} km deep"
    return f"x {place.x_m:.5g} m, y {place.y_m:.5g} m, {place.depth_m:.5g} m deep"
