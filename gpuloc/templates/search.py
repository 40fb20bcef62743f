"""A template's correlations as characteristic functions, stacked over the grid round it."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from gpuloc.backends.host import host_backend
from gpuloc.core.arrays import BoolArray, Float32Array, FloatArray, IntArray
from gpuloc.core.correlator import Correlator
from gpuloc.core.stack import Backend, Migration, Stack
from gpuloc.templates.plan import MatchPlan
from gpuloc.templates.template import Template

_PRIOR_WINDOWS = 4
"""The variance that a window's bandwidth implies counts as this many windows of waveforms."""
_PRIOR_SAMPLES_A_CYCLE = 1.5


@dataclass(frozen=True, eq=False)
class WaveformBlock:
    """A run of waveforms (channels, samples) on a back end, for any number of templates."""

    plan: MatchPlan
    backend: Backend
    start: int
    samples: Float32Array

    @cached_property
    def scales(self) -> list[Float32Array]:
        return [host_backend().inverse_norms(self.samples, length) for length in self.plan.lengths]

    @property
    def n_lags(self) -> int:
        return int(self.scales[1].shape[1])

    @cached_property
    def live_lags(self) -> IntArray:
        """How many windows are whole: shape (P and S, channels)."""
        return np.array([np.count_nonzero(own[:, : self.n_lags], axis=1) for own in self.scales])

    @cached_property
    def _correlators(self) -> list[Correlator]:
        filled = np.where(np.isfinite(self.samples), self.samples, np.float32(0))
        return [self.backend.correlator(filled, scales) for scales in self.scales]

    def correlate(self, template: Template) -> "Correlations":
        """Return the coefficients of a template's windows, each a mean over its components."""
        plan, shares = self.plan, template.shares
        phases = plan.phases_of(template.columns)
        taps = template.waveforms * shares[..., None].astype(np.float32)
        values = np.empty((len(phases), self.n_lags), np.float32)
        for phase, length in enumerate(plan.lengths):
            own = phases == phase
            found = self._correlators[phase].correlate(
                taps[own, :, :length], template.channels[own]
            )
            values[own] = found[:, : values.shape[1]]

        # The variance in noise is measured, for it grows as the noise's band narrows.
        lengths = plan.lengths_of(template.columns)
        cycles = lengths * template.frequency_hz * plan.clock.period_s
        prior = (shares**2).sum(axis=1) / (_PRIOR_SAMPLES_A_CYCLE * cycles)
        squares = np.einsum("ij,ij->i", values, values) + _PRIOR_WINDOWS * lengths * prior
        count = (
            _variance_shares(template) * self.live_lags[phases[:, None], template.channels]
        ).sum(1)
        variances = squares / (count + _PRIOR_WINDOWS * lengths)
        weights = (shares * template.weights).sum(axis=1) / variances
        return Correlations(
            self, template, values, variances, weights / np.sqrt(weights**2 @ variances)
        )


class StackPeaks(NamedTuple):
    origins: IntArray
    """Samples of the clock."""
    significance: FloatArray
    coefficients: FloatArray


@dataclass(frozen=True, eq=False)
class Correlations:
    """One template's coefficients (rows, lags) in a block, with zeros at gaps."""

    block: WaveformBlock
    template: Template
    values: Float32Array
    variances: FloatArray
    """Of each row in noise."""
    weights: FloatArray
    """Those that make a faint event stand out most, and give the stack of noise unit variance."""

    def peaks(self, stack: Stack, first: int, stop: int) -> StackPeaks:
        """Return each origin in a half-open run that is the best of those near it.

        ``stack`` is the template's, from `open_stack`.
        """
        plan = self.block.plan
        features = self.values[:, first + self.template.span(plan)[0] - self.block.start :]
        value, node = stack.maximum(
            features * self.weights[:, None].astype(np.float32), stop - first
        )
        at = np.flatnonzero((value > 0) & (value == _running_maximum(value, plan.apart)))
        lags = (first + at - self.block.start)[:, None] + self.template.delays[
            self.template.searched[node[at]]
        ]
        return StackPeaks(first + at, *self.assess(lags))

    def live(self, lags: IntArray) -> FloatArray:
        """Return the share of each row's variance that has waveforms, at lags (..., rows)."""
        phases = self.block.plan.phases_of(self.template.columns)
        of_p, of_s = (own[self.template.channels, lags[..., None]] for own in self.block.scales)
        live = np.where(phases[:, None], of_s, of_p) > 0
        return (live * _variance_shares(self.template)).sum(axis=-1)

    def assess(
        self, lags: IntArray, used: BoolArray | bool = True
    ) -> tuple[FloatArray, FloatArray]:
        """Return the significance and the mean coefficient at some sets of lags (n, rows).

        The significance is the stack in standard deviations of the rows that have waveforms
        there, without the station that adds most: what one station sees alone is no event.
        Only the rows that are ``used`` count.
        """
        plan, live = self.block.plan, used * self.live(lags)
        stations = plan.stations_of(self.template.columns)
        owns = (stations[:, None] == np.unique(stations)).astype(float)
        terms = used * self.weights * self.values[np.arange(len(stations)), lags]
        sums, variances = (
            part.sum(axis=1, keepdims=True) - part @ owns
            for part in (terms, self.weights**2 * self.variances * live)
        )
        significance = (sums / np.sqrt(np.maximum(variances, 1e-12))).min(axis=1)
        is_seen = np.count_nonzero(live @ owns, axis=1) >= max(2, plan.min_stations)
        coefficients = terms.sum(axis=1) / np.maximum(live @ self.weights, 1e-12)
        return np.where(is_seen, significance, 0), np.minimum(coefficients, 1)


def open_stack(backend: Backend, template: Template) -> Stack:
    """Return the stack over a template's grid, with delays that count from the least."""
    return backend.stack(Migration(template.delays[template.searched] - template.delays.min()))


def _running_maximum(values: Float32Array, width: int) -> Float32Array:
    """Return the largest of the values round each, by doubling.

    >>> _running_maximum(np.array([0, 5, 0, 0, 0, 2]), 4).tolist()
    [5, 5, 5, 5, 2, 2]
    """
    largest, covered = np.pad(values, (width // 2, (width - 1) // 2), "edge"), 1
    while (step := min(covered, width - covered)) > 0:
        largest, covered = np.maximum(largest[:-step], largest[step:]), covered + step
    return largest


def _variance_shares(template: Template) -> FloatArray:
    return template.weights**2 / (template.weights**2).sum(axis=1, keepdims=True)
