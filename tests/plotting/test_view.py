from pathlib import Path

import numpy as np
import pytest

from gpuloc.core.grid import Grid
from gpuloc.core.place import Place
from gpuloc.core.station import Station, StationPhase
from gpuloc.core.time import Clock
from gpuloc.plotting import stored
from gpuloc.plotting.timeline import Timeline
from gpuloc.plotting.view import LEVELS, MAX_CELLS, MAX_STATIONS, EventView, PhaseTrace, Slices
from tests.plotting.scenes import made_up

SAMPLES = Path(__file__).parents[1] / "samples"
STATION = Station(code="A", place=Place(x_m=0, y_m=0, depth_m=0))


@pytest.mark.parametrize("sign", [1, -1])
def test_merged_slices_keep_a_peak_of_one_node_in_its_place(sign):
    grid = Grid((0.0, 0.0, 0.0), (10.0, 10.0, 10.0), (250, 3, 100))
    image = np.zeros(grid.shape)
    image[200, 1, 33], image[0, 1, 0], image[1, 1, 5] = 5 * sign, np.nan, -np.inf * sign
    slices = Slices.through(image, grid, np.array([2000, 10, 330]), least_is_best=sign < 0)
    assert max(slices.grid.shape) <= MAX_CELLS
    assert slices.limits == (0, 5 * sign)
    [(i, k)] = np.argwhere(slices.planes[1])
    x, _, z = slices.grid.axes
    assert (x[i], z[k], slices.planes[1][i, k]) == (2015, 325, LEVELS)


def test_an_outline_keeps_a_spike_at_its_time():
    _, _, event, _ = made_up()
    values = np.zeros(100_000)
    values[32_000], values[40_000:41_000] = -3, np.nan
    trace = PhaseTrace(StationPhase(STATION, "P"), event.time_ns - 10**9, 1e4, values, 2.0)
    [outline] = EventView.of(event, None, [trace]).outlines
    [at] = np.flatnonzero(outline.levels[:, 0])
    assert outline.start_s + at * outline.step_s == pytest.approx(2.2, abs=outline.step_s / 2)
    assert outline.levels[at].tolist() == [-LEVELS, 0]


def test_the_view_of_a_large_array_is_small_and_reaches_both_ends():
    stations, _, event, view = made_up(n_stations=100)
    distances_m = sorted(np.linalg.norm(s.place.xyz - event.place.xyz) for s in stations)
    shown_m = [outline.distance_m for outline in view.outlines]
    assert len(shown_m) == 2 * MAX_STATIONS
    assert (shown_m[0], shown_m[-1]) == (distances_m[0], distances_m[-1])
    assert len(view.encode()) < 20_000


def test_blocks_join_with_their_peaks_and_gaps():
    value, present = np.ones(9000), np.ones((2, 9000), bool)
    value[4321], value[6000:7500] = 9, -np.inf
    present[0, 100:200] = present[:, 5000:5500] = False
    station_phases = [StationPhase(STATION, phase) for phase in "PS"]
    stored_blocks = [
        Timeline.of(
            Clock(10), at, value[at : at + 3000], 4.0, station_phases, present[:, at:]
        ).encode()
        for at in (6000, 0, 3000)
    ]
    joined = Timeline.joined([Timeline.decode(block) for block in stored_blocks], 300)
    assert (joined.step_ns, np.nanargmax(joined.value), np.nanmax(joined.value)) == (300, 144, 9)
    assert np.flatnonzero(np.isnan(joined.value)).tolist() == list(range(200, 250))
    assert set(joined.threshold) == {4}
    assert joined.spans_ns == {"A": [(0, 50_000), (55_000, 90_000)]}


def test_time_before_and_after_all_data_is_dropped():
    present = np.array([[False, False, True, True, False]])
    block = Timeline.of(Clock(10), 0, np.arange(5.0), 9, [StationPhase(STATION, "P")], present)
    joined = Timeline.joined([block], 100)
    assert (joined.start_ns, joined.end_ns, joined.value.tolist()) == (20, 40, [2, 3])


def test_the_stored_sample_of_a_timeline_opens():
    block = Timeline.decode((SAMPLES / "timeline-1.json.gz").read_bytes())
    assert (block.value.tolist(), block.spans_ns) == ([1, 5, 2], {"A": [(0, 2_000_000_000)]})


def test_other_files_are_named_for_what_they_are(monkeypatch):
    data = stored.encode("timeline", {})
    with pytest.raises(ValueError, match="cut short"):
        Timeline.decode(data[:-9])
    with pytest.raises(ValueError, match="not a gpuloc event view"):
        EventView.decode(data)
    monkeypatch.setattr(stored, "FORMAT_VERSION", 2)
    with pytest.raises(ValueError, match="has format version 1"):
        Timeline.decode(data)
