import numpy as np
import pytest

from gpuloc.config.model import ModelConfig
from gpuloc.core.errors import InputError
from gpuloc.core.event import Event, Pick
from gpuloc.core.grid import Grid
from gpuloc.core.place import Projection
from gpuloc.core.time import to_ns
from gpuloc.formats.picks import write_picks
from gpuloc.project.travel_times import open_times
from gpuloc.traveltime.empirical import fit_curves
from tests.traveltime.exact import Gradient, stations_at

FRAME = Projection.centred(35, -117)
GRID = Grid.spanning([0, 0, 2000], [30_000, 30_000, 14_000], 2000)
MEDIUM = Gradient(4000, [0, 0, 0.15])
STATIONS = np.random.default_rng(0).uniform([-5000, -5000, 0], [35_000, 35_000, 0], (12, 3))


def fitted_times(folder, hypocentres):
    """Fit P picks with noise, of which a tenth are seconds late, from a poor uniform model."""
    rng = np.random.default_rng(1)
    times_s = MEDIUM.times(hypocentres, STATIONS)
    times_s += rng.normal(0, 0.03, times_s.shape) + 3 * (rng.random(times_s.shape) < 0.1)
    events = []
    for i, (xyz, row) in enumerate(zip(hypocentres, times_s, strict=True)):
        start = to_ns(1e9 + 100 * i)
        picks = [
            Pick(station=f"S{j}", phase="P", time_ns=start + to_ns(t)) for j, t in enumerate(row)
        ]
        events.append(Event(id=str(i), time_ns=start, place=FRAME.place(xyz), picks=tuple(picks)))
    write_picks(events, folder / "reference.pha")
    config = ModelConfig(vp_km_s=6, vs_km_s=3.5, reference=folder / "reference.pha")
    return open_times(config, GRID, FRAME, stations_at(STATIONS))


def test_curves_predict_new_events_despite_outliers(tmp_path, caplog):
    known, new = np.random.default_rng(2).uniform(GRID.low_m, GRID.high_m, (2, 40, 3))
    times = fitted_times(tmp_path, np.vstack([known, [90_000, 0, 5000]]))
    exact = MEDIUM.times(new, STATIONS)
    assert np.median(np.abs(times.base.at(new)[:, ::2] - exact)) > 0.5
    assert np.quantile(np.abs(times.at(new)[:, ::2] - exact), 0.9) < 0.03
    np.testing.assert_array_equal(times.at(new)[:, 1::2], times.base.at(new)[:, 1::2])
    assert "too few S picks" in caplog.text
    assert "left out event 40" in caplog.text


def test_events_outside_the_grid_give_no_curve(tmp_path):
    with pytest.raises(InputError, match=r"reference\.pha: 0 P and 0 S picks"):
        fitted_times(tmp_path, np.array([[90_000.0, 0, 5000]]))


def test_curves_rise_even_where_the_picks_fall():
    model_s = np.linspace(1, 10, 300)
    observed_s = np.where(model_s < 5, model_s, 10 - model_s)
    curves = fit_curves(model_s, np.arange(300) % 17 * 500.0, observed_s, np.ones(300))
    table = curves(np.linspace(0, 30, 200)[:, None], np.linspace(-1000, 12_000, 9))
    assert (np.diff(table, axis=0) > 0).all()
