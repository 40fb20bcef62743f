"""What crosses between the host and a GPU."""

from dataclasses import replace

import numpy as np
import pytest

from gpuloc.backends.compiled.mask import ResidentMask
from gpuloc.backends.cpu import CpuBackend
from gpuloc.backends.cuda import CudaBackend
from gpuloc.core.features import CharacteristicFunctions
from gpuloc.imaging.search import Search
from gpuloc.traveltime.delayed import DelayedTimes
from gpuloc.traveltime.joined import JoinedTimes
from tests.backends.test_model import LAYOUT, RAYS


def test_only_the_rows_of_a_mask_that_have_gaps_come_down(gpu, machine):
    device, mask = CudaBackend([gpu]).device, np.ones((9, 1000), np.uint8)
    mask[0, 0] = mask[3] = mask[5:7, 300:] = mask[8, -1] = 0
    np.testing.assert_array_equal(ResidentMask(device, device.upload(mask)).host, mask)
    assert machine.costs()["download_bytes"] == 9 * 4 + 4 * 1000


@pytest.mark.parametrize("is_tabled", [True, False])
def test_trials_stay_on_the_gpu_between_passes_if_a_table_gives_their_times(
    gpu, machine, is_tabled
):
    times = DelayedTimes(LAYOUT.times, np.linspace(0, 0.1, len(RAYS)))
    same = JoinedTimes((times,), np.arange(len(RAYS)), RAYS)
    values = np.random.default_rng(0).random((len(RAYS), 200), np.float32)

    def refined(backend, times):
        search = Search(backend, replace(LAYOUT, times=times, nearest=None))
        likelihood = search.likelihood(CharacteristicFunctions(0, values, values > 0))
        machine.log.clear()
        return vars(likelihood.fit(np.array([[0.0, 0, 3000]]), np.array([50.0])))

    expected = refined(CpuBackend(1), same)
    np.testing.assert_equal(refined(CudaBackend([gpu]), times if is_tabled else same), expected)
    assert machine.costs()["downloads"] == (2 if is_tabled else 6)
