"""The comparison of solutions that read the same arrivals."""

from types import SimpleNamespace

import numpy as np
import pytest

from gpuloc.imaging.readings import merit


@pytest.mark.parametrize(
    ("other_wave", "observed", "expected"),
    [
        ([1, 0, 3, 2], [10, 20, 12, 24], 400),
        ([1, 0, 3, 2], [15, 15.3, 12, 24], 300),
        ([1, 0, 3, 2], [15, 15.3, 18, 18.2], 200),
        ([-1, -1, -1, -1], [18, 18, 18, 18], 400),
    ],
)
def test_an_arrival_taken_as_both_p_and_s_counts_once(other_wave, observed, expected):
    reading = SimpleNamespace(
        arrivals=np.array([10.0, 20, 12, 24]),
        observed=np.array(observed, float),
        is_associated=np.ones(4, bool),
        log_bayes=400.0,
    )
    assert merit(SimpleNamespace(other_wave=np.array(other_wave)), reading) == expected
