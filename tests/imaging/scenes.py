"""Characteristic functions with peaks at straight-ray times, under a level array."""

import numpy as np
from scipy.ndimage import gaussian_filter1d

from gpuloc.backends.host import host_backend
from gpuloc.backends.numpy import NumpyBackend
from gpuloc.core.features import CharacteristicFunctions
from gpuloc.core.grid import Grid
from gpuloc.core.place import Projection
from gpuloc.core.time import Clock
from gpuloc.imaging.arrivals import ArrivalLikelihood
from gpuloc.imaging.assessment import as_event
from gpuloc.imaging.candidates import Candidates
from gpuloc.imaging.detection import Detector
from gpuloc.imaging.layout import Layout
from gpuloc.imaging.likelihood import Likelihood
from gpuloc.imaging.posterior import posterior_of
from gpuloc.imaging.search import Search
from gpuloc.traveltime.models import Profile
from gpuloc.traveltime.straight import StraightTimes
from tests.picks.uniform import RAYS, SPEEDS, travel_s

RATE_HZ, SHORT = 100, 6
ROWS = len(RAYS)


def layout(top_m=500, **options):
    grid = Grid.spanning([-3000, -3000, top_m], [3000, 3000, 6000], 500)
    times = StraightTimes(grid, RAYS, Profile.uniform(*SPEEDS.values()))
    options = {"model_error": 0.02, "is_motion": False} | options
    return Layout(times, Clock.from_rate(RATE_HZ), SHORT, **options)


LAYOUT = layout()


def arrivals(xyz_m, origin):
    return origin + RATE_HZ * travel_s([xyz_m])[0]


def noise(length=3000, seed=0):
    """Return rows with a standard deviation near 0.25, smooth over a short window."""
    white = np.random.default_rng(seed).normal(size=(ROWS, length))
    return gaussian_filter1d(white, SHORT / 3, axis=1) * 0.65


def with_peaks(values, times, heights=3.0):
    """Put a peak in each row. It hides the noise beneath it, and so keeps its time."""
    shapes = np.exp(-0.5 * ((np.arange(values.shape[1]) - times[:, None]) / (SHORT / 3)) ** 2)
    peaks = np.reshape(heights, (-1, 1)) * shapes
    return np.where((shapes > 0.05) & (peaks > 0), peaks, values)


def likelihood(values, layout=LAYOUT, live=None, backend=NumpyBackend):
    live = np.ones(values.shape, bool) if live is None else live
    functions = CharacteristicFunctions(0, (values * live).astype(np.float32), live)
    return Likelihood.of(backend().model, functions, layout)


def detector(layout=LAYOUT, condition="geometric", **options):
    return Detector(Search(host_backend(), layout, condition), **options)


def posterior(detection, is_fixed=False):
    found, likelihood = detection.hypocentre, detection.image.likelihood
    arrivals = ArrivalLikelihood.of(likelihood, found, Candidates.of(likelihood, found))
    return posterior_of(arrivals, found, is_fixed=is_fixed)


def event(detection, events_per_s=0.01):
    grid, found = detection.image.likelihood.layout.times.grid, posterior(detection)
    return as_event(detection, found, grid, Projection(), "e", events_per_s)
