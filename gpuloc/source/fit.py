"""The tensor at one point, when each arrival may be early or late.

A shift of half a period looks much like a change of sign, so shifts and tensor are found together:
a search over double couples lets every station-phase take its best shift, and least squares refines
the best few.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache

import numpy as np

from gpuloc.core.arrays import FloatArray
from gpuloc.source.gather import Gather
from gpuloc.source.tensor import kagan_angle, spread_double_couples
from gpuloc.source.wavelet import Matches

_SHARE = 0.2
"""Of a station-phase's energy, what is at first taken to be beyond the model."""
_FREEDOM = 4
"""Of the Student distribution of residuals, whose tails forgive a reversed or loud sensor."""
_CANDIDATES = 5
"""Shifts that a station-phase may choose from in the search."""
_STARTS = 6
_DAMPING = 0.3
"""How far, as a share of its size, a tensor is expected to lie from its starting double couple."""


@dataclass(frozen=True, eq=False)
class Fit:
    tensor: FloatArray
    explained: float
    """The share of the weighted energy in the arrivals' windows."""
    spread_deg: float
    """The root-mean-square Kagan angle, up to sign, to the other tensors that fit."""


@dataclass(frozen=True, eq=False)
class _Refined:
    elements: FloatArray
    covariance: FloatArray
    scales: FloatArray
    """From the tensor to each phase's wavelet; of either sign."""
    explained: float
    log_likelihood: float


def fit_tensor(
    gather: Gather, matches: Sequence[Matches], patterns: FloatArray, basis: FloatArray
) -> Fit:
    """Fit each phase's matches with ``patterns`` (station-phases, channels, tensors)."""
    trials = _double_couples().reshape(-1, 9) @ basis.reshape(-1, 9).T
    searches = [_search(gather, phase, patterns[phase.rows], trials) for phase in matches]
    scores, scales = np.array(searches).swapaxes(0, 1)
    fits = [
        _refine(gather, matches, patterns, trials[start], scales[:, start])
        for start in _distinct(trials, scores.sum(axis=0))
    ]
    best = max(fits, key=lambda fit: fit.log_likelihood)

    # A rising moment starts the wavelet upwards; the phase with the cleaner start decides.
    motions = [phase.first_motion() for phase in matches]
    cleaner = int(np.argmin([before for _, before in motions]))
    sign = motions[cleaner][0] * np.copysign(1, best.scales[cleaner])
    tensor = sign * np.tensordot(best.elements, basis, 1)
    return Fit(tensor, best.explained, _spread_deg(tensor, fits, basis))


@cache
def _double_couples() -> FloatArray:
    return spread_double_couples(1000)


def _distinct(trials: FloatArray, scores: FloatArray) -> list[int]:
    """Return the best trials, leaving out those that resemble a better one."""
    starts: list[int] = []
    for _ in range(_STARTS):
        starts.append(int(scores.argmax()))
        scores = np.where(np.abs(trials @ trials[starts[-1]]) > 2 * 0.8, -np.inf, scores)
    return starts


def _log_likelihood(misfit: FloatArray, variance: FloatArray) -> FloatArray:
    return -(_FREEDOM + 2) / 2 * np.log1p(misfit.clip(0) / (_FREEDOM * variance))


def _search(
    gather: Gather, matches: Matches, patterns: FloatArray, trials: FloatArray
) -> tuple[FloatArray, FloatArray]:
    """Return each trial tensor's log-likelihood, and the signed scale that gives it."""
    variance = gather.variance(_SHARE)[matches.rows]
    energies = np.square(matches.amplitudes).sum(axis=2)
    merit = energies / (2 * variance[:, None]) + matches.log_prior
    padded = np.pad(merit, ((0, 0), (1, 1)), constant_values=-np.inf)
    peaks = np.where((merit >= padded[:, :-2]) & (merit >= padded[:, 2:]), merit, merit - 1e6)
    kept = np.arange(len(merit))[:, None], np.argsort(-peaks, axis=1)[:, :_CANDIDATES]

    predicted = patterns @ trials.T
    strength = np.square(predicted).sum(axis=1)
    signal = np.maximum(energies[kept][:, 0] - gather.noise[matches.rows], 0)
    scale = np.sqrt(signal @ (1 / variance) / ((1 / variance) @ strength + 1e-30))
    agreement = matches.amplitudes[kept] @ predicted * scale
    base = (matches.most[:, None] + strength * scale**2)[:, None]
    plus, minus = (
        np.max(
            _log_likelihood(base - 2 * sign * agreement, variance[:, None, None])
            + matches.log_prior[kept][..., None],
            axis=1,
        ).sum(axis=0)
        for sign in (1, -1)
    )
    return np.maximum(plus, minus), np.where(plus >= minus, scale, -scale)


def _refine(
    gather: Gather,
    matches: Sequence[Matches],
    patterns: FloatArray,
    start: FloatArray,
    scales: FloatArray,
) -> _Refined:
    """Alternate between shifts, weights, scales and the tensor."""
    elements, scales, shares = start, scales.copy(), np.full(len(matches), _SHARE)
    for _ in range(6):
        normal = np.eye(len(start)) / _DAMPING**2
        stack = normal @ start
        likelihood = fitted = total = 0.0
        for index, phase in enumerate(matches):
            own = patterns[phase.rows]
            shape = own @ elements
            predicted = scales[index] * shape
            agreement = (phase.amplitudes @ predicted[..., None])[..., 0]
            misfit = (phase.most + np.square(predicted).sum(axis=1))[:, None] - 2 * agreement
            scores = _log_likelihood(misfit, gather.variance(_SHARE)[phase.rows, None])
            chosen = np.arange(len(own)), np.argmax(scores + phase.log_prior, axis=1)
            observed = phase.amplitudes[chosen]
            residual = np.square(observed - predicted).sum(axis=1)

            likelihood += np.sum(scores[chosen] + phase.log_prior[chosen])
            size = gather.variance(1.0)[phase.rows]
            fitted += np.sum((np.square(observed).sum(axis=1) - residual) / size)
            total += np.sum(phase.energies[chosen] / size)

            variance = gather.variance(shares[index])[phase.rows]
            weights = (_FREEDOM + 2) / (_FREEDOM * variance + residual)
            shares[index] = np.clip(np.median(residual / (1 + gather.energy[phase.rows])), 0.02, 1)
            scales[index] = weights @ np.sum(observed * shape, axis=1)
            scales[index] /= weights @ np.square(shape).sum(axis=1) + 1e-30
            design = scales[index] * own.reshape(-1, len(start))
            normal += design.T * weights.repeat(3) @ design
            stack += design.T * weights.repeat(3) @ observed.ravel()
        elements = np.linalg.solve(normal, stack)
    covariance = np.linalg.inv(normal - 0.9 * np.eye(len(start)) / _DAMPING**2)  # nearly undamped
    return _Refined(elements, covariance, scales, max(0.0, float(fitted / total)), likelihood)


def _spread_deg(tensor: FloatArray, fits: Sequence[_Refined], basis: FloatArray) -> float:
    """Average over the fits by their likelihood, and over each one's own errors."""
    normals = np.random.default_rng(0).normal(size=(32, len(basis)))
    draws = [fit.elements + normals @ np.linalg.cholesky(fit.covariance).T for fit in fits]
    others = np.tensordot(draws, basis, 1)
    angles_deg = np.minimum(kagan_angle(tensor, others), kagan_angle(-tensor, others))
    likelihoods = np.array([fit.log_likelihood for fit in fits])
    weights = np.exp(likelihoods - likelihoods.max())
    return float(np.sqrt(np.average(np.square(angles_deg).mean(axis=1), weights=weights)))
