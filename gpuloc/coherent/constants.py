"""The numbers that decide what the coherent stack finds. Each run saves them in run.json.

All but one rate are pure numbers. A period is that of the matched traces, unless another is named.
"""

from dataclasses import dataclass


@dataclass(frozen=True)
class CoherentConstants:
    # Whitening.
    frame_periods: int = 36
    """Of the band's lower corner: a long frame of noise. It sets how narrow a line can be."""
    loud_frame: float = 1.5
    """Times the median short frame's power: one that has more is turned down."""
    smoothed_bins: int = 15
    """Of the long frames' spectrum."""
    line: float = 2.0
    """A bin this many times above the median of those round it is a line, and is not smoothed."""
    short_doubt: float = 1.3
    """The short frames' estimate is raised by this, since it scatters more."""
    block_frames: int = 12
    """The least block: so many frames tell the noise well enough to lose 2% of the energy."""
    filter_periods: int = 12
    """Of the band's lower corner: how far the filters, and the fit, reach from an arrival."""
    most_sensitive: float = 3.0
    """Times the median. A channel that seems quieter still is more likely dead than good."""
    ramp_periods: int = 6
    """Of the band's lower corner: the taper at a gap. A hum that stopped dead would be a pulse."""
    loud_trace: float = 1.5
    """The running power above which a trace is turned down."""

    # The stack.
    samples_a_period: int = 7
    """Rounding a delay, or the origin time, then loses 7% of the energy on average."""
    cell_loss: float = 0.04
    """The mean share of the energy that is lost, for each axis, by taking the nearest node."""
    cell_angle: float = 0.1
    """Radians: the width of a cell whose nodes share their patterns, seen from near stations."""
    longest_cell: int = 8
    """Nodes along an axis."""
    fewest_stations: int = 20
    """With fewer, the five or six elements of a tensor fit too much of whatever is there."""

    # What is an event.
    proposal_share: float = 0.65
    """Of the threshold: what a marginal event keeps at the nearest node and sample, at worst."""
    least_coherence: float = 0.4
    """The share of the energy that comes with the arrivals which the tensor must explain."""
    surroundings_periods: int = 10
    """Either side of an arrival: how far its surroundings are read."""
    pulse_periods: int = 4
    """Either side of an arrival: the samples that are its own."""
    least_rise: float = 25.0
    """Of the score, over the beam's mean energy just before."""
    most_echo: float = 0.5
    """The share of an event's amplitude that the filters' echoes of stronger ones may explain."""
    window_periods: int = 3
    """Either side of an arrival: the time over which a row's misfit is measured."""
    loud_misfit: float = 2.0
    """Times the usual row's: a misfit under this is chance, and one over it lowers the weight."""
    same_periods: int = 2
    """Two solutions whose arrivals are mostly within this of each other are one event."""
    chance_a_window: float = 0.01
    """That noise alone gives a catalogue's time an event."""
    good_error: float = 0.05
    """Of the distance to the stations: the largest standard error of grade A."""
    least_pick: float = 2.0
    """The peak of a trace that is picked, in deviations of its noise and misfit."""

    # Calibration.
    most_events: int = 30
    """So many clear events are learnt from."""
    least_probability: float = 0.9
    """Of a clear event, by the default detector."""
    strong_log_bayes: float = 20.0
    """An event over this is real, so it counts against the calibration if it does not cohere."""
    most_failures: int = 2
    """With more such events, no further ones are sought."""
    clear_score: float = 1.5
    """Times the threshold: a score that noise does not reach."""
    magnitude_events: int = 3
    """The largest so many tie the magnitudes to those of the stations."""
    static_periods: int = 3
    """Of the band's centre: the largest static that can be learnt."""
    most_evidence: float = 10.0
    """The log-likelihood that one event may give one row's arrival, however loud it is."""
    doubt_periods: float = 0.5
    """How far an arrival may lie from its prediction while an event is moved."""
    state_odds: tuple[float, ...] = (0.94, 0.04, 0.02)
    """That a channel is sound, reversed or dead, beforehand."""
    gain_spread: float = 0.3
    """The deviation of a gain beforehand."""
    search_periods: float = 1.5
    """Either side of a static: where a better one is sought."""
    least_spread_periods: float = 0.15
    """Of the statics' prior, while the cycle is chosen."""
    lead_periods: float = 1.0
    """Of the band's centre: how much of a wavelet is kept before its onset."""
    tail_periods: float = 5.0
    """And after it."""
    onset_periods: int = 3
    """How long before its strongest part a wavelet may begin."""
    chance_swing: float = 15.0
    """Over the root of the total score: the share of a wavelet's peak that noise reaches."""
    settled_loss: float = 0.001
    """Learning ends after a round whose changes are worth less than this share of the energy."""
    clear_coherence: float = 0.5
    """The least of a clear event, with the terms that the other events alone give."""
    least_phase_share: float = 0.05
    """A phase that gives less of the events' energy is not worth stacking."""
    chances_per_hour: float = 1.0
    """A clear event must score what noise would reach so rarely."""
    enough_events: int = 5
    """The clear events that must cohere for no other detector to be run."""
    enough_share: float = 0.75
    """The same, as a share of those tried."""


COHERENT = CoherentConstants()
