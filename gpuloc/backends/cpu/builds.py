"""The builds of the compiled kernels: one module for each instruction set."""

from functools import cache
from importlib import import_module
from importlib.util import find_spec
from types import ModuleType

from gpuloc.core.errors import GpulocError

EXTENSIONS = {
    "avx512": ("AVX512F", "AVX512BW", "AVX512DQ", "AVX512VL"),
    "avx2": ("AVX2", "FMA3"),
    "portable": (),
}
"""What each build needs of the processor, by NumPy's names; best first."""


def installed_sets() -> list[str]:
    return [name for name in EXTENSIONS if find_spec(f"{__package__}._{name}")]


def instruction_sets() -> list[str]:
    """Return the builds that are installed and can run here, best first.

    NumPy is asked about the processor, since merely importing a build that it lacks may crash.
    """
    if not (installed := installed_sets()):
        raise GpulocError("its kernels are not compiled. In the checkout, run: pip install .")
    features = import_module("numpy._core._multiarray_umath").__cpu_features__
    if runnable := [name for name in installed if all(map(features.get, EXTENSIONS[name]))]:
        return runnable
    raise GpulocError(
        f"its kernels were compiled for {installed[-1]}, which this processor lacks. In the "
        "checkout, run: GPULOC_KERNELS=all pip install ."
    )


@cache
def kernels(instruction_set: str | None = None) -> ModuleType:
    """Return a build, by default the best."""
    return import_module(f"{__package__}._{instruction_set or instruction_sets()[0]}")
