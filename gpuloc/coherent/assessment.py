"""A detection as a row of the catalogue: its errors, probability, size, tensor and picks."""

import math

import numpy as np

from gpuloc.coherent.array import Array
from gpuloc.coherent.calibration import Calibration
from gpuloc.coherent.constants import COHERENT
from gpuloc.coherent.detection import Detection
from gpuloc.coherent.fit import Fit, covariance
from gpuloc.coherent.resolution import Resolution
from gpuloc.coherent.traces import Traces
from gpuloc.core.arrays import IntArray
from gpuloc.core.constants import CONSTANTS
from gpuloc.core.ellipsoid import error_measures, standard_errors_m
from gpuloc.core.event import Event, Magnitude, Pick
from gpuloc.core.place import Projection
from gpuloc.core.station import coverage, stations_of
from gpuloc.source.tensor import describe


def as_event(
    detection: Detection,
    calibration: Calibration,
    traces: Traces,
    resolution: Resolution,
    projection: Projection,
    event_id: str,
    events_per_s: float,
) -> Event:
    array, fit = calibration.array, detection.fit
    errors = covariance(array, fit, traces.clock.rate_hz) + calibration.shared_covariance
    stations = stations_of(array.station_phases[row] for row in np.flatnonzero(fit.weights))
    picks = _picks(array, traces, fit)
    distance_m = float(np.median(np.linalg.norm(array.sites_m - fit.xyz_m, axis=1)))
    looseness = float(max(standard_errors_m(errors[:3, :3]))) / (COHERENT.good_error * distance_m)
    flags = {
        "edge": array.grid.on_edge(fit.xyz_m),
        "ambiguous": looseness > 5,
        "fixed_depth": array.grid.shape[2] == 1,
        # With a wavelet that is only guessed, the opposite tensor fits half a period away.
        "doubtful-mechanism": not calibration.events_cohering,
    }
    grade = "C" if flags["edge"] or looseness > 2 else "B" if looseness > 1 else "A"
    residuals_s = np.array([pick.residual_s for pick in picks], float)
    return Event(
        id=event_id,
        time_ns=traces.time_ns(fit.origin_s),
        place=projection.place(fit.xyz_m),
        covariance_m2=errors[:3, :3],
        picks=picks,
        magnitude=_magnitude(calibration, detection),
        mechanism=describe(np.tensordot(fit.elements, array.basis, 1), detection.coherence),
        measures={
            "quality": "D" if flags["ambiguous"] else grade,
            **error_measures(errors[:3, :3]),
            "time_error_s": math.sqrt(errors[3, 3]),
            **coverage(fit.xyz_m, stations),
            "stations_hearing": len({pick.station for pick in picks}),
            **({"rms_s": math.sqrt(np.mean(residuals_s**2))} if picks else {}),
            "stack": round(detection.score, 1),
            "significance": round(math.sqrt(detection.score), 1),
            "probability": round(probability(detection.score, resolution, events_per_s), 4),
            "tensor_coherence": round(detection.coherence, 3),
        },
        flags=tuple(name for name, raised in flags.items() if raised),
    )


def probability(score: float, resolution: Resolution, events_per_s: float) -> float:
    """Set the rate of real events with a score u against that of noise, both for a step of 2 in u.

    Noise gives about the rate above u. With a b-value of one, the rate of events above u falls as
    1 / √u, so a share 1 / u of those that are found lies in the step.
    """
    real_per_s = CONSTANTS.quiet_per_hour / 3600 + events_per_s / max(score, 1)
    return real_per_s / (real_per_s + resolution.chance_per_s(score))


def log_amplitude(array: Array, fit: Fit) -> float:
    """Return log₁₀ of the tensor's root-mean-square amplitude over the rows, less spreading."""
    radiation = array.radiation(fit.xyz_m[None])[0] / array.spreading(fit.xyz_m[None]).T
    return 0.5 * math.log10(np.mean(np.square(radiation @ fit.elements)))


def _magnitude(calibration: Calibration, detection: Detection) -> Magnitude:
    """An amplitude has a relative error of one over the root of its score."""
    tie, error = calibration.magnitude, math.log10(math.e) / math.sqrt(detection.score)
    value = log_amplitude(calibration.array, detection.fit) + tie.offset
    return Magnitude(value=value, kind=tie.kind, uncertainty=math.hypot(error, tie.uncertainty))


def _picks(array: Array, traces: Traces, fit: Fit) -> tuple[Pick, ...]:
    """Time the peak of each clear trace by a parabola. Its sign, as observed, is the first motion.

    A wavelet starts upwards, and a reversed channel has a negative gain.
    """
    rows, step_s = _clearest_rows(array, fit), traces.clock.period_s
    peaks, weights = fit.observed[rows], fit.weights[rows]
    late_s = step_s * np.clip(fit.slopes[rows] / (fit.sharpness * peaks), -2, 2)
    uncertainties_s = step_s / np.abs(peaks) / np.sqrt(weights * fit.sharpness)
    first_motions = {phase: wavelet.first_motion()[1] for phase, wavelet in array.wavelets.items()}
    return tuple(
        Pick(
            station=array.station_phases[row].station.name,
            phase=(phase := array.station_phases[row].phase),
            time_ns=traces.time_ns(fit.arrivals_s[row] + late),
            uncertainty_s=float(uncertainty_s),
            snr=float(abs(peak)),
            channel=array.row_channels[row].code,
            residual_s=float(late),
            polarity=int(np.sign(peak * array.gains[row]) * first_motions[phase]),
        )
        for row, peak, late, uncertainty_s in zip(rows, peaks, late_s, uncertainties_s, strict=True)
    )


def _clearest_rows(array: Array, fit: Fit) -> IntArray:
    """Return a row for each station-phase with a clear peak, but for those near a nodal plane."""
    deviations = np.sqrt(fit.weights)
    observed, predicted = np.abs(fit.observed) * deviations, np.abs(fit.predicted) * deviations
    is_lit = predicted >= min(COHERENT.least_pick / 2, np.median(predicted[fit.weights > 0]))
    clear = np.flatnonzero(is_lit & (observed >= COHERENT.least_pick))
    clearest = {array.station_phases[row].name: row for row in clear[np.argsort(predicted[clear])]}
    return np.array(sorted(clearest.values()), int)
