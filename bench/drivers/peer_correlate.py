"""Time EQcorrscan's correlation, in its own environment: peer_correlate.py PROBLEM.npz RESULT.npz.

It gets the best of several FFT lengths, and of both ways to share out its threads.
"""

import itertools
import sys
import time

import numpy as np
from eqcorrscan.utils.correlate import fftw_multi_normxcorr


def main(problem_path, result_path):
    problem = np.load(problem_path)
    waveforms, templates, threads = problem["waveforms"], problem["templates"], problem["threads"]
    ids = [str(channel) for channel in range(len(waveforms))]
    times_s = []
    for fft_len, cores in itertools.product((2**11, 2**13), ((threads, 1), (1, threads))):
        given = dict(zip(ids, templates.swapaxes(0, 1), strict=True))
        records = dict(zip(ids, waveforms, strict=True))
        pads = dict.fromkeys(ids, np.zeros(len(templates), int))
        start = time.perf_counter()
        value, _ = fftw_multi_normxcorr(
            given, records, pads, ids, *map(int, cores), stack=True, fft_len=fft_len
        )
        times_s.append(time.perf_counter() - start)
    np.savez(result_path, value=value, time_s=min(times_s))


if __name__ == "__main__":
    main(*sys.argv[1:])
