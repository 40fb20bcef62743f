"""How a channel turns ground motion into counts."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from gpuloc.core.arrays import ComplexArray, FloatArray
from gpuloc.core.records import ChannelId


@dataclass(frozen=True, eq=False)
class Response:
    """Counts for a metre of displacement, sampled in frequency, during a half-open epoch."""

    start_ns: int
    end_ns: int
    frequencies_hz: FloatArray
    counts_per_m: ComplexArray
    is_faulty: bool = False
    """Whether its metadata contradict themselves, so that no magnitude can be taken from it."""

    def at(self, frequencies_hz: FloatArray) -> ComplexArray:
        """Interpolate the logarithm of the gain, and the phase, in the logarithm of frequency."""
        known = np.log(np.abs(self.counts_per_m)) + 1j * np.unwrap(np.angle(self.counts_per_m))
        return np.exp(np.interp(np.log(frequencies_hz), np.log(self.frequencies_hz), known))


Responses = Mapping[ChannelId, Sequence[Response]]


def response_at(responses: Responses, channel: ChannelId, time_ns: int) -> Response | None:
    """Return a channel's response at an instant, if it is known."""
    epochs = responses.get(channel, ())
    return next((epoch for epoch in epochs if epoch.start_ns <= time_ns < epoch.end_ns), None)
