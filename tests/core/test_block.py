import numpy as np
import pytest

from gpuloc.core.block import Block
from gpuloc.core.records import ChannelId, Segment

Z, N, E = (ChannelId("XX", "A", "", "HH" + letter) for letter in "ZNE")


def described(segments):
    return [(s.channel, s.start_ns, s.end_ns, s.rate_hz, s.data.tolist()) for s in segments]


SORTED = [
    Segment(N, 7, 3.0, np.arange(20, dtype=np.int16)),
    Segment(Z, 0, 49.9986, np.arange(100, dtype=np.int32)),
    Segment(Z, 4 * 10**9, 50.0, np.arange(60, dtype=">i4")),
]


def test_a_block_gives_back_its_segments_in_order():
    block = Block.of([*SORTED[::-1], Segment(E, 0, 1.0, np.arange(0))])
    assert described(block) == described(SORTED) == described(block[n] for n in (0, 1, -1))
    assert described(block[1:]) == described(SORTED[1:])
    assert block.end_ns.tolist() == [s.end_ns for s in SORTED]
    assert Block.of(block) is block
    assert np.array(block.rows(block.numbers([Z, E, N]))).T.tolist() == [[1, 3], [0, 0], [0, 1]]
    assert not Block.of([])


@pytest.mark.parametrize("window_ns", [(0, 1), (333_333_340, 4_020_000_000), (3 * 10**9, 10**18)])
def test_a_window_cuts_every_segment_as_it_would_cut_each(window_ns):
    parts = [part for s in SORTED if len((part := s.within(*window_ns)).data)]
    assert described(Block.of(SORTED).within(*window_ns)) == described(parts)


@pytest.mark.parametrize(
    ("kinds", "common"),
    [("i2 >i4", "i4"), ("i2 f4", "f4"), ("i4 f4", "f8"), ("u4", "f8"), ("i8", "f8")],
)
def test_samples_take_a_type_that_loses_nothing(kinds, common):
    block = Block.of(Segment(Z, n, 1.0, np.ones(1, kind)) for n, kind in enumerate(kinds.split()))
    assert block.samples.dtype == common
