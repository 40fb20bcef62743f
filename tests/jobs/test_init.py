import pytest

import gpuloc


def test_two_models_are_refused_in_the_words_of_the_flags(tmp_path):
    with pytest.raises(gpuloc.InputError, match="--model or uniform velocities"):
        gpuloc.init(waveforms="records", model="model.csv", vp_km_s=5, out=tmp_path)


def test_nothing_is_assumed_aloud_before_the_inputs_are_read(tmp_path, caplog):
    with pytest.raises(gpuloc.InputError, match="not found"):
        gpuloc.init(waveforms=tmp_path / "absent", out=tmp_path)
    assert not caplog.text and not list(tmp_path.iterdir())
