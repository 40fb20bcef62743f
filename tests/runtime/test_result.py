"""A `Result` with pandas beside it."""

import copy

import pytest

import gpuloc
from gpuloc.core.event import Pick
from gpuloc.core.place import Place
from gpuloc.runtime import spool

EVENTS = [
    gpuloc.Event(
        id=f"e{n}",
        time_ns=n * 10**11,
        place=Place(latitude=46, longitude=7, depth_m=1000),
        picks=(Pick(station="A", phase="P", time_ns=n * 10**11 + 10**9),),
        measures={"probability": n / 4},
    )
    for n in range(4)
]
RESULT = gpuloc.Result(EVENTS)


@pytest.mark.parametrize("index", [None, "event_id"])
def test_a_mask_from_a_sorted_table_chooses_the_events_that_it_names(index):
    frame = RESULT.to_dataframe().sort_values("probability", ascending=False)
    frame = frame.set_index(index) if index else frame
    assert [event.id for event in RESULT[frame.probability > 0.4]] == ["e3", "e2"]


def test_a_mask_from_a_filtered_table_suits_the_filtered_result():
    frame = RESULT.to_dataframe()[1:]
    assert [event.id for event in RESULT[1:][frame.probability < 0.3]] == ["e1"]


def test_events_are_found_by_their_ids():
    for ids in ["e2", "e3"], RESULT.to_dataframe().event_id[2:]:
        assert list(RESULT[ids]) == EVENTS[2:]
    assert ["e1" in RESULT, EVENTS[1] in RESULT, "e9" in RESULT] == [True, True, False]
    assert repr(RESULT[["e1"]]) == "<Result: 1 event, 0 warnings>"


def test_the_usual_filters_work_where_there_is_no_event():
    frame = (empty := RESULT[:0]).to_dataframe()
    assert len(empty[(frame.probability > 0.9) & ~frame["flags"].str.contains("edge")]) == 0


def test_a_copy_of_a_result_on_disk_equals_it(tmp_path, monkeypatch):
    monkeypatch.setattr(spool, "HELD_READINGS", 0)
    result = gpuloc.Result(spool.Spool(EVENTS, tmp_path))
    assert copy.copy(result) == result


def test_picks_are_written_from_whatever_holds_them(tmp_path):
    one = RESULT[1:2]
    for source in one, one[0], iter(one), one.to_obspy(), one.to_dataframe("picks"):
        gpuloc.write_picks(source, tmp_path / "picks.csv")
        [event] = gpuloc.read_picks(tmp_path / "picks.csv")
        assert (event.id, event.picks[0].time_ns) == ("e1", 101 * 10**9)
