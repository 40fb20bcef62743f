import logging
import sys

import numpy as np
import pytest

from gpuloc.backends import backend_statuses, cpu, open_backend, stack_max
from gpuloc.backends.choice import forget_backends
from gpuloc.backends.cpu.adapters import CpuStack
from gpuloc.backends.host import host_backend
from gpuloc.core.errors import InputError


@pytest.fixture(autouse=True)
def no_cupy(monkeypatch):
    monkeypatch.setitem(sys.modules, "cupy", None)
    forget_backends()
    yield
    host_backend.cache_clear()
    forget_backends()


@pytest.mark.parametrize("driver", [None, "nvidia-smi"])
def test_auto_says_what_it_took_and_why_not_a_gpu_that_is_there(caplog, monkeypatch, driver):
    monkeypatch.setattr("shutil.which", lambda _: driver)
    with caplog.at_level(logging.INFO, "gpuloc"):
        open_backend(threads=3)
        backend = open_backend(threads=3.0)
    assert (backend.name, backend.description) == ("cpu", f"{cpu.instruction_sets()[0]}, 3 threads")
    assert ("Passing over the cuda back end" in caplog.text) == bool(driver)
    assert caplog.text.count("Using the cpu back end") == 1


def test_a_back_end_that_is_wrong_is_not_used(monkeypatch, caplog):
    monkeypatch.setattr(CpuStack, "maximum", lambda _, __, count, **___: (np.zeros(count),) * 2)
    assert open_backend().name == "numpy"
    assert "differs from NumPy's" in caplog.text
    with pytest.raises(InputError, match=r"cpu back end cannot be used .*differs"):
        open_backend("cpu")


def test_statuses_give_the_causes(monkeypatch):
    monkeypatch.setattr(cpu.builds, "find_spec", lambda _: None)
    on_gpu, on_cpu, in_numpy = backend_statuses()
    assert [on_gpu.works, on_cpu.works, in_numpy.works] == [False, False, True]
    assert "cupy" in on_gpu.detail.lower()
    assert "not compiled" in on_cpu.detail


GOOD = {"features": np.zeros((2, 9)), "delays": [[0, 4]], "n_samples": 5}


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"backend": "gpu"}, "no back end 'gpu'"),
        ({"threads": 0}, "0 threads"),
        ({"delays": [0, 4]}, r"not \(nodes, channels\)"),
        ({"delays": np.empty((0, 2), dtype=int)}, r"not \(nodes, channels\)"),
        ({"delays": [[0.0, 0.5]]}, "not whole samples"),
        ({"delays": [[0, 2**32]]}, "outside 0"),
        ({"delays": np.array([[3, -2]], dtype=np.int32)}, "from -2 to 3"),
        ({"delays": np.array([[3, -2]], dtype=np.int8)}, "from -2 to 3"),
        ({"features": np.zeros((9, 2))}, "for 2 channels"),
        ({"features": [[0] * 9, [0, np.nan] + [0] * 7]}, "channel 1 is not finite at sample 1"),
        ({"n_samples": 6}, "need 10"),
        ({"n_samples": -1}, "not a run"),
        ({"n_samples": 2.5}, "not a run"),
        ({"n_samples": "5"}, "not a run"),
        ({"n_samples": np.uint8(254)}, "need 258"),
        ({"threads": "2"}, "'2' threads"),
        ({"features": [[0] * 9, [0] * 8]}, "not an array of real numbers"),
        ({"features": np.full((2, 9), 1j)}, "not an array of real numbers"),
        ({"features": np.ma.masked_equal(np.eye(2, 9), 1)}, "channel 0 is not finite at sample 0"),
        ({"delays": [[0, 4], [0]]}, "not an array of real numbers"),
    ],
)
def test_stack_max_names_bad_input(change, message):
    with pytest.raises(InputError, match=message):
        stack_max(**(GOOD | change))
