"""Finding a back end that works on this machine."""

import logging
import shutil
from dataclasses import dataclass
from functools import cache
from numbers import Real

from numpy.typing import ArrayLike

from gpuloc.backends.arguments import real_array
from gpuloc.backends.check import cause_of, check_backend
from gpuloc.backends.numpy import NumpyBackend
from gpuloc.backends.variants import check_variants
from gpuloc.core.arrays import Float32Array, Int32Array
from gpuloc.core.errors import InputError
from gpuloc.core.stack import Backend, Migration

logger = logging.getLogger(__name__)

_BEST_FIRST = ("cuda", "cpu", "numpy")
_renounced: set[str] = set()


@dataclass(frozen=True)
class BackendStatus:
    """Whether a back end agrees with NumPy here; its description if so, or else the cause."""

    name: str
    works: bool
    detail: str


def open_backend(name: str = "auto", threads: int | None = None) -> Backend:
    """Return a back end that has passed a small check against NumPy, made once a process.

    ``auto`` takes the first of ``cuda``, ``cpu`` and ``numpy`` that passes. ``threads`` is for
    ``cpu``; by default it has one for each core that this process may use.
    """
    if name not in ("auto", *_BEST_FIRST):
        raise InputError(
            f"there is no back end {name!r}.", remedy=f"Use auto, {', '.join(_BEST_FIRST)}."
        )
    if threads is not None and not (isinstance(threads, Real) and threads >= 1):
        raise InputError(f"cannot run on {threads!r} threads.", remedy="Ask for one or more.")
    return _best(threads) if name in ("auto", *_renounced) else _required(name, threads)


def backend_statuses(threads: int | None = None) -> list[BackendStatus]:
    """Try every back end, best first, afresh."""
    forget_backends()
    return [_status(name, threads) for name in _BEST_FIRST]


def _status(name: str, threads: int | None) -> BackendStatus:
    if isinstance(found := _attempt(name, threads), str):
        return BackendStatus(name, False, found)
    try:
        if name != "numpy":
            check_variants(found)
    except Exception as error:  # drivers and run-time compilers raise types of their own
        return BackendStatus(name, False, cause_of(error))
    return BackendStatus(name, True, found.description)


def share_gpu(has_room: bool) -> None:
    """In a worker process, open the GPU that the job uses, if it has room and lets another in.

    If not, this process gets the CPU whenever it asks for the GPU. The results are the same.
    """
    if not has_room or isinstance(_attempt("cuda", None), str):
        _renounced.add("cuda")


def forget_backends() -> None:
    """Have each back end looked for and checked again when it is next opened."""
    _probe.cache_clear()
    _announce.cache_clear()
    _renounced.clear()


def stack_max(
    features: ArrayLike,
    delays: ArrayLike,
    n_samples: int,
    backend: str = "auto",
    threads: int | None = None,
) -> tuple[Float32Array, Int32Array]:
    """Return the largest stack at each sample, and the lowest node that has it.

    ``value[t]`` is the maximum over ``n`` of the sum over ``c`` of
    ``features[c, t + delays[n, c]]``. Features are float32 (channels, samples), and delays are
    whole samples (nodes, channels). Every node is visited.

    >>> value, node = stack_max([[0, 1, 0, 0], [0, 0, 2, 0]], [[0, 0], [0, 1]], 3)
    >>> value.tolist(), node.tolist()
    ([0.0, 3.0, 2.0], [0, 1, 0])
    """
    stack = open_backend(backend, threads).stack(Migration(real_array(delays, "delays")))
    return stack.maximum(real_array(features, "features"), n_samples)


def _best(threads: int | None) -> Backend:
    for name in _BEST_FIRST[:-1]:
        if name in _renounced:
            continue
        found = _attempt(name, threads)
        if not isinstance(found, str):
            _announce(name, found.description)
            return found
        # All machines should have the compiled kernels, but only some have NVIDIA's driver.
        is_expected = name != "cuda" or shutil.which("nvidia-smi")
        level = logging.WARNING if is_expected else logging.DEBUG
        logger.log(level, "Passing over the %s back end: %s", name, found)
    logger.warning("Using the numpy back end, which is slow.")
    return NumpyBackend()


@cache
def _announce(name: str, description: str) -> None:
    """Name the back end once, however many steps of a job open it."""
    logger.info("Using the %s back end: %s.", name, description)


def _required(name: str, threads: int | None) -> Backend:
    found = _attempt(name, threads)
    if isinstance(found, str):
        # The cause comes last, for it may end in a command to copy.
        raise InputError(
            f"the {name} back end cannot be used (`gpuloc doctor` lists those that can): {found}"
        )
    return found


def _attempt(name: str, threads: int | None) -> Backend | str:
    """Return a checked back end, or a sentence on why there is none."""
    return _probe(name, int(threads) if threads and name == "cpu" else None)


@cache
def _probe(name: str, threads: int | None) -> Backend | str:
    try:
        if name == "cuda":
            from gpuloc.backends.cuda import open_gpus

            return open_gpus()  # It checks each GPU apart.
        if name == "numpy":
            return NumpyBackend()
        from gpuloc.backends.cpu import CpuBackend

        check_backend(backend := CpuBackend(threads))
    except Exception as error:  # drivers and run-time compilers raise types of their own
        return cause_of(error)
    return backend
