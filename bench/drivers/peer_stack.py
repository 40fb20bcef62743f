"""Time a peer's stack, in the peer's environment: peer_stack.py NAME PROBLEM.npz RESULT.npz."""

import sys
import time
from importlib.machinery import PathFinder
from importlib.util import find_spec, module_from_spec
from pathlib import Path

import numpy as np


def qseek(features, delays, n_samples, threads):
    # The compiled module loads alone; the package round it needs PyTorch and much else.
    folder = Path(find_spec("qseek").origin).parent / "ext"
    module = module_from_spec(PathFinder.find_spec("delay_sum", [str(folder)]))
    traces, offsets = list(features), np.zeros(len(features), dtype=np.int32)
    shifts, weights = -delays, np.ones(delays.shape, dtype=np.float32)
    return lambda: module.delay_sum_reduce(
        traces, offsets, shifts, weights, shift_range=(0, n_samples), n_threads=threads
    )[0]


def beampower(features, delays, n_samples, threads):
    from beampower import beamform

    by_phase = np.ones((len(features), 1, 1), dtype=np.float32)
    by_node = np.ones(delays.shape, dtype=np.float32)
    return lambda: beamform(
        features[:, None], delays[..., None], by_phase, by_node, num_threads=threads
    )[0][:n_samples]


def main(name, problem_path, result_path):
    problem = np.load(problem_path)
    stack = {"qseek": qseek, "beampower": beampower}[name](
        problem["features"], problem["delays"], int(problem["n_samples"]), int(problem["threads"])
    )
    times_s = []
    for _ in range(problem["repeats"]):
        start = time.perf_counter()
        value = stack()
        times_s.append(time.perf_counter() - start)
    np.savez(result_path, value=value, time_s=min(times_s))


if __name__ == "__main__":
    main(*sys.argv[1:])
