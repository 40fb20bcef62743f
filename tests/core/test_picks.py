from gpuloc.core.event import Pick
from gpuloc.core.picks import Picks

SOME = (
    Pick(station="XX.A", phase="P", time_ns=1_700_000_000_123_456_789, snr=4.5, polarity=-1),
    Pick(station="B", phase="Sg", time_ns=-5, uncertainty_s=0.1, channel="HHE", residual_s=0.0),
)


def test_columns_give_back_the_picks_with_their_missing_values():
    columns = Picks.of(SOME)
    assert tuple(columns) == SOME
    assert (len(columns), columns[-1], columns[:1]) == (2, SOME[1], SOME[:1])
    assert columns.take(columns.phase == "Sg") == SOME[1:]
    assert columns != SOME[::-1]
    assert not Picks.of(())
