"""Travel times and delays from tables: the compiled kernels against NumPy."""

import numpy as np
import pytest

from gpuloc.backends.compiled.times import DeviceTimes
from gpuloc.backends.cpu import CpuBackend, instruction_sets
from gpuloc.backends.numpy import NumpyBackend
from gpuloc.core.radial import NodeTimes, RadialNodes, RadialTable

HOSTS = [NumpyBackend(), *(CpuBackend(3, name) for name in instruction_sets())]
N_PHASES, AXES_M = 141, tuple(np.linspace(-900, 900, count) for count in (5, 4, 19))


def random_table(rng, n_tables):
    return RadialTable(
        rng.uniform(-1000, 1000, (N_PHASES, 3)),
        rng.choice([0.0, 300.0], N_PHASES),
        rng.random((2, N_PHASES)) / (1 if n_tables else 3000),
        20 * rng.integers(max(1, n_tables), size=(2, N_PHASES)),
        rng.uniform(1e-4, 4e-4, (20 * n_tables, 19)).astype(np.float32),
        *(100.0, 20, -700.0, 80.0),
    )


@pytest.mark.parametrize("dtype", [np.float32, np.uint16, np.int32])
@pytest.mark.parametrize("kind", ["tables", "straight", "cubes"])
def test_nodes_have_the_bits_of_numpy(kind, dtype):
    rng = np.random.default_rng(0)
    source = RadialNodes(random_table(rng, 3 * (kind == "tables")), AXES_M)
    if kind == "cubes":
        source = np.moveaxis(rng.random((N_PHASES, 5, 4, 19), np.float32), 0, -1)
    times = NodeTimes(source, rng.normal(0, 0.1, N_PHASES).astype(np.float32))
    outputs = np.zeros((len(HOSTS), 6, 5, 19, N_PHASES + 2), dtype)
    for host, output in zip(HOSTS, outputs, strict=True):
        assert host.fill_nodes(times, output[1:, :4, :, 1:-1], 0.004)
        np.testing.assert_array_equal(output, outputs[0])
    assert len(np.unique(outputs[0])) > 100


@pytest.mark.parametrize("host", HOSTS, ids=lambda host: host.description)
def test_delays_round_to_even_and_tell_of_overflow(host):
    def delays(dtype, *seconds):
        given = np.array(seconds, np.float32).reshape(1, 1, 1, -1)
        output = np.empty(given.shape, dtype)
        fits = host.fill_nodes(NodeTimes(given, np.zeros(len(seconds), np.float32)), output)
        return output.ravel().tolist() if fits else None

    assert delays(np.uint16, -3, 0.5, 1.5, 2.5, 2.6, 65535.4) == [0, 0, 2, 2, 3, 65535]
    assert delays(np.int32, 65535.5, 2**23 + 1, 2e9) == [65536, 2**23 + 1, 2_000_000_000]
    assert delays(np.uint16, 1, 65535.5) is None
    assert all(delays(np.int32, 1, bad) is None for bad in (2**31, np.inf, np.nan))


@pytest.mark.parametrize("gradient", [False, True])
@pytest.mark.parametrize("n_tables", [0, 3])
def test_points_have_the_values_of_numpy(n_tables, gradient):
    rng = np.random.default_rng(1)
    table = random_table(rng, n_tables)
    points_m = np.r_[rng.uniform(-1500, 1500, (200, 3)), table.stations_m[:9], [[np.nan] * 3]]
    expected = HOSTS[0].radial_at(table, points_m, gradient)
    for host in HOSTS[1:]:
        np.testing.assert_array_equal(host.radial_at(table, points_m, gradient), expected)


@pytest.mark.parametrize("n_tables", [0, 3])
def test_trials_are_looked_up_on_a_device_with_the_values_of_numpy(backend, n_tables):
    if not (device := backend.device):
        pytest.skip("NumPy is the definition")
    rng = np.random.default_rng(2)
    table, added_s = random_table(rng, n_tables), rng.normal(0, 0.1, N_PHASES)
    points_m = np.r_[rng.uniform(-1500, 1500, (20, 3)), table.stations_m[:9], [[np.nan] * 3]]
    states = device.upload(np.c_[points_m, np.full((len(points_m), 6), np.inf)])
    times_s, gradients = map(device.download, DeviceTimes(device, table, added_s)(states))
    np.testing.assert_array_equal(times_s, HOSTS[0].radial_at(table, points_m) + added_s)
    np.testing.assert_array_equal(gradients, HOSTS[0].radial_at(table, points_m, True))
