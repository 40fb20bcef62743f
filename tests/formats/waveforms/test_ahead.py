import pickle
from types import SimpleNamespace

import numpy as np

from gpuloc.core.errors import InputError
from gpuloc.formats.waveforms.ahead import ReadAhead
from gpuloc.formats.waveforms.runs import FilePart

RUN = SimpleNamespace(count=10**7)


class Ramp:
    """Each sample is its own number, and those from ``sound`` on cannot be read."""

    def __init__(self, sound=RUN.count):
        self.sound, self.lengths = sound, []

    def read(self, parts):
        if any(part.stop > self.sound for part in parts):
            raise InputError("it is damaged.")
        self.lengths += [part.stop - part.first for part in parts]
        return [np.arange(part.first, part.stop, dtype=np.int32) for part in parts]


def lengths_read(firsts, length, source=None, ahead=None):
    source, ahead = source or Ramp(), ahead or ReadAhead()
    for first in firsts:
        (found,) = ahead.read([source], {0: [FilePart(RUN, first, first + length)]})[0]
        np.testing.assert_array_equal(found, np.arange(first, first + length))
    return source.lengths


def test_windows_that_follow_closely_are_read_together():
    assert len(lengths_read(range(9_000_000, 9_990_000, 3000), 8000)) == 2


def test_scattered_and_long_windows_are_read_as_they_are():
    assert lengths_read([0, 50_000, 20_000, 19_000], 8000) == [8000] * 4
    assert lengths_read([0, 1_000_000], 1_500_000) == [1_500_000] * 2


def test_damage_beyond_a_window_does_not_spoil_it():
    assert lengths_read([0, 100, 200], 8000, Ramp(sound=9000)) == [8000] * 3


def test_samples_are_not_sent_to_other_processes():
    lengths_read([0], 8000, ahead=(ahead := ReadAhead()))
    assert len(pickle.dumps(ahead)) < 200
