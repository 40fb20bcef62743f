from gpuloc.pipeline import setup
from gpuloc.pipeline.engine import Settings


def test_a_gpu_leaves_locate_its_workers(machine, monkeypatch):
    monkeypatch.setattr(setup, "usable_cores", lambda: 4)
    monkeypatch.setattr(setup, "Pool", lambda workers, *_: workers)
    assert setup.open_pool(Settings("cuda"), 1000, "gpuloc") == 3
