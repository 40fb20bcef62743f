"""Run a gpuloc command on the host's GPUs, and write what it cost as JSON.

    python -m tests.cuda.host --report costs.json -- scan gpuloc.toml --backend cuda

``host_cpu_s`` is the CPU time of the process less that of the kernels and of standing in for the
driver: what a machine with a real GPU would still spend. ``start_up_cpu_s`` is the part of that
which does not depend on the job: importing libraries, and opening and checking the GPU. Worker
processes see no GPU.
"""

import argparse
import json
import sys
import time
from pathlib import Path

from bench.drivers.started import start_up
from gpuloc.cli import main as gpuloc
from tests.cuda.device import host_gpus
from tests.cuda.host.stand_ins import StandIns


def main():
    parser = argparse.ArgumentParser(prog="python -m tests.cuda.host", description=__doc__)
    parser.add_argument("--report", type=Path, help="by default, standard error")
    parser.add_argument("--gpus", type=int, default=1)
    parser.add_argument("--gigabytes", type=float, default=8.0, help="of each GPU")
    parser.add_argument("--races", action="store_true", help="seek races too, which is slower")
    parser.add_argument("--quick", action="store_true", help="the CPU does the heavy kernels' work")
    parser.add_argument("--beams", type=Path, help="for --quick: a folder of saved coherent stacks")
    parser.add_argument("command", nargs="+")
    options = parser.parse_args()
    sys.argv[1:] = options.command
    memory_bytes = int(options.gigabytes * 1e9)
    with host_gpus(options.gpus, memory_bytes=memory_bytes, seek_races=options.races) as machine:
        if options.quick:  # A small card's count, which decides how launches are split.
            machine.setup.stand_ins, machine.setup.multiprocessors = StandIns(options.beams), 40
        start_up_s = start_up("cuda") - machine.overhead_s
        machine.log.clear()
        try:
            gpuloc()
        finally:
            cpu_s = time.process_time()
            times = {"cpu_s": cpu_s, "host_cpu_s": cpu_s - machine.overhead_s}
            times["start_up_cpu_s"] = start_up_s
            text = json.dumps(times | machine.costs(), indent=2)
            if options.report:
                options.report.write_text(text)
            else:
                print(text, file=sys.stderr)


if __name__ == "__main__":
    main()
