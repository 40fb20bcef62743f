"""What the jobs give to the views of an event."""

from dataclasses import dataclass

from gpuloc.core.arrays import FloatArray
from gpuloc.core.station import StationPhase


@dataclass(frozen=True, eq=False)
class PhaseTrace:
    """What a job has of one phase: a waveform or a characteristic function; NaN in gaps."""

    station_phase: StationPhase
    start_ns: int
    rate_hz: float
    values: FloatArray
    travel_time_s: float
    """Predicted, from the hypocentre."""
