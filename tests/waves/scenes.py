"""Small arrays over a uniform medium, with records in closed form."""

import numpy as np

from gpuloc.core.grid import Grid
from gpuloc.traveltime.models import Profile
from gpuloc.waves.onsets import ricker
from gpuloc.waves.scene import ReceiverGather, Scene

SPEED_M_S, FREQUENCY_HZ, RATE_HZ = 2000.0, 20.0, 400.0
HALF_WAVELENGTH_M = SPEED_M_S / FREQUENCY_HZ / 2
MODEL = Profile.uniform(SPEED_M_S, 1100)

LINE = Scene(
    MODEL,
    ("P",),
    Grid.spanning([200, 0, 250], [700, 0, 700], 10),
    np.outer(np.arange(24), [40.0, 0, 0]),
    (5, 45),
)
PATCH = Scene(
    MODEL,
    ("P",),
    Grid.spanning([150, 150, 200], [350, 350, 400], 20),
    np.array([(x, y, 0.0) for x in range(0, 501, 100) for y in range(0, 501, 100)]),
    (5, 35),
)


def records(sensors_m, sources, seconds=0.8):
    """Return a Ricker wavelet for each (position, origin time), along straight rays."""
    times_s = np.arange(round(seconds * RATE_HZ)) / RATE_HZ
    arrivals_s = (
        origin_s + np.linalg.norm(sensors_m - xyz, axis=1, keepdims=True) / SPEED_M_S
        for xyz, origin_s in sources
    )
    return sum(ricker((times_s - arrival_s) * FREQUENCY_HZ) for arrival_s in arrivals_s)


def locate(method, traces):
    sensors_m = method.scene.sensors_m
    phases = np.full(len(traces), "P")
    gather = ReceiverGather(sensors_m, phases, traces.astype(np.float32), RATE_HZ, (0.0, 0.3))
    return method.focus(map(method.propagate, method.split(gather)), gather)


def miss_m(focus, xyz):
    return np.linalg.norm(focus.xyz - xyz)
