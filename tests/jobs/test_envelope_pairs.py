from dataclasses import replace

import numpy as np
import pytest

import gpuloc
from gpuloc.imaging.search import Search
from gpuloc.jobs.demo import write_project
from gpuloc.pipeline.demos import DEMOS
from gpuloc.signal.synthetic import SyntheticSource

SETTINGS = """\
grid = { x_m = [-80, 80], y_m = [-80, 80], depth_m = [1940, 2060], spacing_m = 10 }
signal = { band_hz = [50, 400], function = "envelope" }
imaging = { model_error = 0.01, condition = "sum" }
"""


@pytest.mark.slow
def test_envelopes_show_a_source_in_a_coda_and_noise_is_not_searched(tmp_path, monkeypatch):
    sources = [SyntheticSource((-30, 4, 2003), 1, 10), SyntheticSource((30, 4, 2003), 1.04, 10)]
    write_project(replace(DEMOS["wells"](), sources=sources, duration_s=2.5), tmp_path)
    config = tmp_path / "gpuloc.toml"
    head, model = config.read_text().partition("[grid]")[0].split("[model]")
    config.write_text(f"{head}{SETTINGS}[model]{model}")
    searches, top = [], Search.top
    monkeypatch.setattr(Search, "top", lambda *given: searches.append(1) or top(*given))
    places_m = [event.place.xyz for event in gpuloc.scan(tmp_path, threads=1).events]
    np.testing.assert_allclose(places_m, [source.xyz_m for source in sources], atol=10)
    assert len(searches) < 30
