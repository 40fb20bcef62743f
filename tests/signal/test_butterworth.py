import numpy as np
import pytest
from scipy import signal

from gpuloc import GpulocError
from gpuloc.signal import butterworth
from gpuloc.signal.butterworth import band_pass_sections, filtered, resting_state

NOISE = np.random.default_rng(0).normal(size=(2, 3000))


@pytest.mark.parametrize("order", [1, 2, 3, 4])
@pytest.mark.parametrize("corners", [(0.02, 0.16), (0.1, 0.11), (0.0005, 0.45), (0.001, 0.004)])
def test_it_is_the_filter_that_scipy_designs(order, corners):
    expected = signal.sosfilt(signal.butter(order, corners, "bandpass", fs=1, output="sos"), NOISE)
    assert filtered(band_pass_sections(order, *corners), NOISE) == pytest.approx(expected, abs=1e-9)


def test_an_offset_rings_nothing_from_the_resting_state():
    sections = band_pass_sections(3, 0.02, 0.16)
    assert not filtered(sections, np.full(100, 1e6), 1e6 * resting_state(sections)).any()


@pytest.mark.parametrize("compiled", [True, False])
def test_pieces_join_exactly_with_or_without_the_kernels(monkeypatch, compiled):
    def absent(*arguments):
        raise GpulocError("not compiled.")

    sections, state = band_pass_sections(3, 0.02, 0.16), np.zeros((2, 3, 2))
    if not compiled:
        monkeypatch.setattr(butterworth, "filter_sections", absent)
    pieces = [filtered(sections, piece, state) for piece in np.split(NOISE, [0, 7], axis=1)]
    assert np.array_equal(np.hstack(pieces), filtered(sections, NOISE))
