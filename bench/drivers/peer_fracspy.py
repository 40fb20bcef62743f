"""Time FraCSPy's polarity-corrected stack, in its environment: peer_fracspy.py PROBLEM.npz."""

import sys
import time

import numpy as np
from fracspy.location.migration import diffstack

problem = np.load(sys.argv[1])
axes = [problem[name] for name in "xyz"]
start = time.perf_counter()
diffstack(
    problem["traces"],
    tuple(map(len, axes)),
    *axes,
    problem["times_s"],
    float(problem["period_s"]),
    stack_type="squared",
    polcor_type="mti",
    recs=problem["sites_m"].T,
)
print(time.perf_counter() - start)
