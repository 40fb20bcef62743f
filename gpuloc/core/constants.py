"""The numbers that decide what is detected and where it is put.

docs/imaging.md gives the equations that they stand in, and each run saves them in run.json. An STA
is the short window of the characteristic function.
"""

from dataclasses import dataclass


@dataclass(frozen=True)
class Constants:
    """All but the last are pure numbers, so they hold from a laboratory block to a whole region."""

    # Bands, and what is learnt from clear events.
    cycles_on_the_way: float = 120
    """The expected band ends where S has gone through so many: a Q near 200 leaves little."""
    band_octaves: float = 1.5
    """The width of each band that is measured against its own noise."""
    kept_bands: int = 3
    clear_events: int = 8
    """So many are learnt from."""
    clear_chance: float = 0.05
    """The probability that chance gives one in a window of the sample."""
    clear_share: float = 0.4
    """Of the clearest event's log Bayes factor, the least that the others have."""
    noise_deviations: float = 2.0
    """A band's ratio shows a signal where it is this far above that of noise."""
    faint_ratio: float = 3.0
    """An arrival that is only so much above that counts half."""
    pooling: float = 3.0
    """A station-phase's spectrum starts as so many arrivals with the mean spectrum of its wave."""
    freedom_power: float = 0.5
    """A band's weight grows as this power of its independent samples in an STA."""
    useful_share: float = 0.25
    """band_hz leaves out low bands with less than this share of the best one's weight."""
    window_periods: float = 0.75
    """The least STA, in the periods that S has shown."""
    sensor_gain: float = 1.5
    """A station's other sensor replaces the usual one if its ratios are so many times as high."""

    # Characteristic functions.
    window_cycles: float = 1.5
    """The least STA, times the bandwidth."""
    window_model_errors: float = 0.6
    """The least STA, in errors of the travel time to the nearer stations."""
    window_samples: float = 5.0
    """Samples of the characteristic function in one STA."""
    long_windows: float = 15.0
    """The LTA, in STAs."""
    recent_windows: float = 3.0
    """The STAs before a sample that show a coda's level."""
    recent_factor: float = 2.0
    """The background is the LTA, held within this factor of that level."""
    ratio_floor: float = 0.5
    """Added to a ratio before its logarithm is taken, which tames lulls."""
    polarisation: float = 0.4
    """The power of its components' share of the energy by which a rise is scaled."""

    # Peaks.
    resolution_model_errors: float = 0.6
    """Peaks are one arrival within an STA, or within so many errors of a usual travel time."""
    timing: float = 0.4
    """The error of a peak's time, in STAs over √(faint_height + its height)."""
    faint_lag: float = 0.3
    """By how much it trails the onset for being faint, in the same unit."""
    faint_height: float = 0.5
    peak_lag: float = 0.3
    """By how much any peak trails the onset, in periods of its wave."""
    sharpness: float = 12.0
    """In a peak's rank, a lower peak counts as its share of the height to this power."""
    rank_power: float = 0.6
    """The power of the number of higher peaks in that rank."""
    clear_power: float = 3.0
    """Outside codas, a peak counts as in a record of as many STAs as its ratio to this power."""
    clear_windows: float = 800.0
    """The most STAs that this may come to."""
    hidden: float = 0.65
    """Of the peaks of noise that codas hide, the share that those in codas are ranked with."""

    # The stack and the fit.
    cell_error: float = 0.6
    """The error that the detection grid may add, and its time step, against the other errors."""
    spare_rows: float = 40.0
    """With more station-phases than this, that error may grow as their square root."""
    most_spare: float = 2.0
    """Up to this factor."""
    trials: float = 100.0
    """By Chernoff's bound, the chance peaks of the stack that are fitted in each overlap."""
    competing_share: float = 0.7
    """A peak of the stack under this share of a neighbour waits until that one is subtracted."""
    seen: float = 0.6
    """The prior probability that an arrival gives a peak."""
    odds_spread: float = 1.0
    """The prior deviation of an event's log odds of P, and of S."""
    variance_spread: float = 1.0
    """That of the logarithms of its variances."""
    fall_spread: float = 1.0
    """That of the power of distance by which its odds fall."""
    tails: float = 8.0
    """The degrees of freedom of the residuals' t distribution."""
    parted_errors: float = 2.0
    """A later phase counts where it is an STA and so many errors behind the first."""
    fit_passes: int = 4
    """How often a fit looks its travel times up."""
    fit_steps: int = 4
    """In each pass."""
    annealing: float = 0.4
    """From step to step, of the variance that the grid adds to the first step's residuals."""
    largest_step: float = 0.7
    """Of a log variance or a log odds."""
    other_starts: int = 4
    """The other places at which an event's arrivals are fitted."""
    window_trials: int = 8
    """The peaks of the stack that `locate` fits in each window."""
    expected_events: int = 2
    """Among the model's errors that events have shown, the expected one counts as so many."""

    # What is an event.
    chance_rate: float = 0.006
    """Detections a second with a Bayes factor over 1 s, when stations are shifted in time."""
    chance_temperature: float = 2.5
    """Divides the log odds in `probability`: a station's P and S do not come by chance apart."""
    quiet_per_hour: float = 0.5
    """Barely detectable events that are expected where none has been found."""
    marginal_share: float = 0.03
    """Real events in a unit of the log Bayes factor at the threshold, for each one found."""
    arrival_length: float = 1.5
    """An arrival explains the peaks from one resolution before it to so many after."""
    coda_length: float = 2.0
    """A coda lasts to so many times the travel time of S."""
    coda_lead: float = 0.25
    """An emergent wave may begin this share of its travel time before its peak."""
    waiting_share: float = 0.25
    """A solution with more of its arrivals in a likelier one's coda waits for the next round."""
    same_errors: float = 2.0
    """A peak within a resolution and so many errors of an event's arrival is that arrival."""
    better_reading: float = 5.0
    """By how much a solution's log Bayes factor must be higher to replace an event's."""
    coda_doubt: float = 1.1
    """Off the log Bayes factor, for each arrival in a coda that looks just like a scattered one."""
    echo_errors: float = 4.0
    """A moveout that differs from an event's by so many errors is no echo of it."""
    echo_windows: float = 6.0
    """Echoes that come later than so many resolutions are half as likely."""
    few_arrivals: float = 10.0
    """So many arrivals may all be of one wave by chance."""

    # Onsets.
    onset_reach: float = 0.1
    """An onset is sought within this share of its travel time, besides the hypocentre's error."""
    reach_errors: float = 2.0
    """That error counts so many times."""
    onset_length: float = 0.1
    """The part of a wave that is set against the noise, as a share of its travel time."""
    noise_length: float = 3.0
    """The noise that is measured, against the sum of those two."""
    spectrum_deviations: float = 2.0
    """A frequency is kept where the wave is this far above the noise."""
    heard_deviations: float = 4.0
    """There is no onset unless some frequency is this far above it."""
    spectrum_floor: float = 0.01
    """The share of the greatest weight that other frequencies keep."""
    burst_periods: float = 3.0
    """The least that the AIC sees of a wave."""
    burst_share: float = 0.3
    """And the least share of its length."""
    clear_snr: float = 3.0
    """An onset with this signal-to-noise ratio times its arrival."""
    onset_timing: float = 0.5
    """The least error of an onset, in periods over its signal-to-noise ratio."""
    few_onsets: float = 20.0
    """So many clear onsets correct the peaks of their wave half way."""
    onset_windows: float = 2.5
    """An onset within so many STAs of a peak is that peak's."""

    # The hypocentre.
    location_tails: int = 5
    """The degrees of freedom of the residuals' t distribution: odd, and at most 13."""
    location_odds: float = 0.4
    """That an arrival at the usual distance is among its row's candidates."""
    model_spread: float = 1.5
    """The prior deviation of the log variance of the model's errors, for P and for S."""
    timing_spread: float = 1.0
    """That of the arrivals' own errors."""
    temperature: float = 1.75
    """Divides the log-likelihood when places are compared, as rows are not independent."""
    trimmed: float = 0.03
    """The farthest share of the posterior, which is left out of the covariance."""
    shared_error: float = 0.3
    """The model's errors that stations share, against those that they do not."""
    shared_timing: float = 0.5
    """The same for the errors of the arrivals' own times."""
    valley: float = 2.0
    """Two places are separate solutions if the log posterior between them is this much lower."""
    ambiguous_odds: float = 0.2
    """An event with more than this probability in separate solutions is ambiguous."""
    one_azimuth: float = 0.7
    """Round a line of sensors, the mean resultant length of azimuths below which there is none."""
    ambiguous_error: float = 0.25
    """So is one whose ERH is over this share of the distance to the stations."""
    good_error: float = 0.1
    """ERH and ERZ of grade A, against the distance to the stations. Grade B has twice as much."""
    good_error_m: float = 2500.0
    """The most that this may come to. HYPO71's grades end at the same errors."""


CONSTANTS = Constants()
