import numpy as np
import pytest

from gpuloc.templates.detections import DETECTION, Null, strongest_of_same


def test_detections_are_one_event_by_their_arrivals_not_their_origins():
    travel = np.array([[100, 200, 300], [400, 500, 600], [900, 50, 700]], float)
    found = [
        (0, 1000, 6),
        (1, 705, 9),
        (1, 1000, 5),
        (2, 1000, 7),
        (0, 5000, np.inf),
        (1, 4700, 30),
    ]
    detections = np.array([(*each, 0.5, False) for each in found], DETECTION)
    assert strongest_of_same(detections, travel, 50).tolist() == [1, 1, 2, 3, 4, 4]


def test_the_threshold_lets_as_many_false_detections_pass_as_are_allowed():
    rng = np.random.default_rng(0)
    draws = rng.gumbel(4, 0.3, (400, 2, 1000))
    passed = [(other > Null.fit(own, 0.5).threshold(0.5)).sum() for own, other in draws]
    assert np.mean(passed) == pytest.approx(0.5, abs=0.25)


def test_probabilities_add_up_to_the_number_of_real_events():
    rng = np.random.default_rng(0)
    null, false = 4 + rng.exponential(0.3, (2, 20_000))
    fitted = Null.fit(null, 200)
    threshold = fitted.threshold(200)
    real = threshold / rng.uniform(size=2000)
    chances = fitted.probabilities(np.r_[real, false[false > threshold]], threshold)
    assert (1 - chances).sum() == pytest.approx(200, rel=0.2)
