"""Local magnitudes of stations that are each described by themselves."""

from dataclasses import replace

import numpy as np

from gpuloc.backends.host import host_backend
from gpuloc.core.block import Block
from gpuloc.signal.channels import phase_channels
from gpuloc.source.magnitude import Paths


def paths_of(observations, model=None):
    """Return paths, a block in which two stations may share names, and a model to read it."""
    listed = [
        (row, channel)
        for row, seen in enumerate(observations)
        for channel in phase_channels(seen.channels, "S")
    ]
    block = Block.of(
        replace(segment, channel=number)
        for number, (row, channel) in enumerate(listed)
        for segment in observations[row].segments
        if segment.channel == channel
    )
    numbers = np.full((len(observations), 3), -1)
    for number, (row, _) in enumerate(listed):
        numbers[row, numbers[row].argmin()] = number
    columns = np.array([(seen.distance_m, seen.p_s, seen.s_s) for seen in observations]).T
    paths = Paths([seen.station for seen in observations], *columns, numbers)
    return (
        paths,
        replace(block, channels=tuple(channel for _, channel in listed)),
        model or host_backend().model,
    )
