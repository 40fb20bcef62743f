"""Print SeismoStats' completeness, b-value and its error for the JSON list on standard input."""

import json
import sys

import numpy as np
from seismostats.analysis import estimate_b, estimate_mc_maxc
from seismostats.utils import bin_to_precision

magnitudes = bin_to_precision(np.array(json.load(sys.stdin)), 0.1)
completeness, _ = estimate_mc_maxc(magnitudes, fmd_bin=0.1)
b, error = estimate_b(magnitudes, completeness, 0.1, return_std=True)
print(json.dumps([float(completeness), float(b), float(error)]))
