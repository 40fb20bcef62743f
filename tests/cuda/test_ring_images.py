"""A GPU's ring gives whole frames."""

import numpy as np
import pytest

from gpuloc.backends.numpy import NumpyBackend
from tests.backends.cases import CONDITIONS, hostile_features, random_migration


@pytest.mark.parametrize("condition", CONDITIONS)
def test_each_image_is_that_of_the_frames_just_finished(backend, condition):
    rng = np.random.default_rng(3)
    migration = random_migration(rng, (3, 3, 2), 4, condition)
    rows, gathered = hostile_features(rng, "ties", migration, 150), NumpyBackend().stack(migration)
    ring = backend.frames(migration)
    ring.push(rows[:, : (lead := ring.depth - 1)])
    for start, stop in ((0, 5), (5, 150)):
        image = ring.push_image(rows[:, lead + start : lead + stop])
        assert np.array_equal(image, gathered.image(rows, start, stop))
