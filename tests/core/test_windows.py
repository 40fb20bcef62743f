import numpy as np
import pytest
from scipy.ndimage import maximum_filter1d

from gpuloc.core.windows import running_maximum


@pytest.mark.parametrize("half", [0, 1, 2, 5, 12, 70])
@pytest.mark.parametrize("axis", [0, 1, 2])
def test_the_running_maximum_is_scipys(half, axis):
    values = np.random.default_rng(half).normal(size=(1, 7, 60))
    expected = maximum_filter1d(values, 2 * half + 1, axis)
    assert np.array_equal(running_maximum(values, half, axis), expected)
