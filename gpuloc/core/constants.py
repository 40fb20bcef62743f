"""The hand-set numbers that decide what is detected and where it is put.

docs/imaging.md gives the equations that they stand in, and each run saves them in run.json.
"""

from dataclasses import dataclass


@dataclass(frozen=True)
class Constants:
    """All are pure numbers, so that they hold from a laboratory block to a regional network."""

    cycles_on_the_way: float = 120
    """The expected band ends where S has gone through so many: a Q near 200 leaves little."""
    band_gain: float = 0.1
    """By how much another band must raise the log of its events' log odds."""
    window_cycles: float = 1.5
    """The least STA, times the bandwidth."""
    window_model_errors: float = 0.6
    """The least STA, and time between peaks, in errors of a near and of a usual travel time."""
    window_samples: float = 5.0
    """Samples of the characteristic function in one STA."""
    long_windows: float = 15.0
    """The LTA, in STAs."""
    recent_windows: float = 3.0
    """The STAs before a sample that show a coda's level. An arrival owns half as many after it."""
    recent_factor: float = 2.0
    """The background is the LTA, held within this factor of that level."""
    ratio_floor: float = 0.5
    """Added to a ratio before its logarithm is taken, which tames lulls."""
    polarisation: float = 0.4
    """The power of its components' share of the energy by which a rise is scaled."""

    sharpness: float = 12.0
    """In a peak's rank, a lower peak counts as its share of the height to this power."""
    rank_power: float = 0.6
    """The power of the number of higher peaks in that rank."""
    clear_windows: float = 800.0
    """Outside codas, a peak with the ratio r counts as in a record of r³ STAs, up to so many."""
    hidden: float = 0.65
    """Of the peaks of noise that codas hide, the share that those in codas are ranked with."""
    timing: float = 0.4
    """The error of a modest peak's time, in STAs."""
    trailing: float = 0.7
    """By how much such a peak trails the onset, in STAs. Both shrink as the peak grows."""
    coda_doubt: float = 1.1
    """Off the log Bayes factor, for each arrival in a coda that looks just like a scattered one."""

    seen: float = 0.6
    """The prior probability that an arrival gives a peak."""
    spread: float = 1.0
    """The prior deviation of an event's log odds of P and of S, and of its log variances."""
    tails: float = 8.0
    """The degrees of freedom of the residuals' t distribution."""
    shared_error: float = 0.45
    """The errors that stations share, against those that they do not."""
    temperature: float = 2.25
    """Divides the log-likelihood when places are compared, as rows are not independent."""
    stack_odds: float = 2.5
    """The log prior odds of the stack's own posterior against the fitted maxima, for few rows."""

    cell_error: float = 0.6
    """The error that the detection grid may add, and its time step, against the other errors."""
    trials: float = 100.0
    """By Chernoff's bound, the chance peaks of the stack that are refined in each overlap."""
    rival_share: float = 0.7
    """A peak of the stack under this share of a neighbour waits until that one is subtracted."""
    chance_rate: float = 0.006
    """Detections a second with a Bayes factor over 1 s, when stations are shifted in time."""
    marginal_share: float = 0.03
    """Real events in a unit of the log Bayes factor at the threshold, for each one found."""
    rival_odds: float = 0.2
    """An event with more than this probability elsewhere is ambiguous."""
    good_error: float = 0.1
    """ERH and ERZ of grade A, against the distance to the stations. Grade B has twice as much."""


CONSTANTS = Constants()
