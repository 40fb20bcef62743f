"""Run a gpuloc command on the CPU, and write its CPU time and that of its start-up as JSON.

python -m bench.drivers.started costs.json scan gpuloc.toml --backend cpu
"""

import json
import sys
import time
from importlib import import_module
from pathlib import Path

from gpuloc.backends import open_backend
from gpuloc.cli import main


def start_up(backend, threads=None):
    """Import the job `scan`, and open and check a back end. Return the process's CPU time."""
    import_module("gpuloc.jobs.scan")
    open_backend(backend, threads)
    return time.process_time()


if __name__ == "__main__":
    report = Path(sys.argv.pop(1))
    start_up_s = start_up("cpu", int(sys.argv[sys.argv.index("--threads") + 1]))
    try:
        main()
    finally:
        report.write_text(json.dumps({"cpu_s": time.process_time(), "start_up_cpu_s": start_up_s}))
