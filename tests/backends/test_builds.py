import os
import platform
import re
import subprocess
import sys
from pathlib import Path

import pytest

from gpuloc.backends import backend_statuses
from gpuloc.backends.choice import forget_backends
from gpuloc.backends.cpu import builds

pytestmark = pytest.mark.skipif(
    (sys.platform, platform.machine()) != ("linux", "x86_64"), reason="there is one build"
)


def runnable_by_the_system():
    flags = set(Path("/proc/cpuinfo").read_text().split())
    needs = {"avx512": {"avx512f", "avx512bw", "avx512dq", "avx512vl"}, "avx2": {"avx2", "fma"}}
    return [*(name for name in needs if needs[name] <= flags), "portable"]


@pytest.mark.skipif(not os.environ.get("CI"), reason="a developer may build one instruction set")
def test_continuous_integration_compares_every_build():
    assert builds.installed_sets() == ["avx512", "avx2", "portable"]


def test_the_builds_that_are_run_are_those_that_the_processor_has(monkeypatch):
    monkeypatch.setattr(builds, "find_spec", lambda _: True)
    assert builds.instruction_sets() == runnable_by_the_system()


def test_a_build_for_another_processor_is_not_imported(monkeypatch):
    monkeypatch.setitem(sys.modules, "cupy", None)
    monkeypatch.setattr(builds, "find_spec", lambda name: name.endswith("avx512"))
    monkeypatch.setattr("numpy._core._multiarray_umath.__cpu_features__", {"AVX2": True})
    _, on_cpu, _ = backend_statuses()
    forget_backends()
    assert not on_cpu.works
    assert re.search(r"compiled for avx512.*GPULOC_KERNELS=all pip install \.$", on_cpu.detail)


@pytest.mark.slow
def test_a_source_install_builds_the_best_set_alone(tmp_path):
    pytest.importorskip("nanobind")
    source = Path(__file__).parents[2] / "kernels" / "cpu"
    path = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])
    command = ["cmake", "-G", "Ninja", source, f"-DPython_EXECUTABLE={sys.executable}"]
    subprocess.run(command, cwd=tmp_path, check=True, env=os.environ | {"PATH": path})
    modules = set(re.findall(r"CMakeFiles/_(\w+)\.dir", (tmp_path / "build.ninja").read_text()))
    assert modules == set(runnable_by_the_system()[:1])
