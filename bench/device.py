"""What a GPU leaves to the host: whole scans on the simulated GPU, against the `cpu` back end.

python -m bench device [quiet] [geophones]

The simulator times its own calls, kernels and copies included, and they are taken off. So is the
start-up of either process: its imports, and the opening and check of its back end. Libraries that
are first imported during the job count in both.
"""

import compileall
import json
import sys
from collections.abc import Iterator

from bench.harness import ROOT, Figure, measure, run_gpuloc, run_parts
from bench.speed import Job, geophone_job, quiet_job


def run(arguments: list[str]) -> Iterator[Figure]:
    compileall.compile_dir(ROOT / "gpuloc", quiet=1)  # As an installation does.
    parts = {
        "quiet": lambda folder: host_share(quiet_job(folder)),
        "geophones": lambda folder: host_share(geophone_job(folder)),
    }
    yield from run_parts(arguments, parts)


def host_share(job: Job) -> Iterator[Figure]:
    report, name = job.project / "costs.json", job.name
    on_cpu = sys.executable, "-m", "bench.drivers.started", report
    on_gpu = sys.executable, "-m", "tests.cuda.host", "--quick", "--report", report, "--"
    run_gpuloc("tables", job.project / "gpuloc.toml")
    measure([*map(str, (*on_gpu, "--version"))])  # This compiles the kernels, which are kept.
    expected, cpu = job.run_as(on_cpu, "cpu", "cpu"), json.loads(report.read_text())
    outcome, gpu = job.run_as(on_gpu, "cuda", "cuda"), json.loads(report.read_text())

    host_s, cpu_s = gpu["host_cpu_s"] - gpu["start_up_cpu_s"], cpu["cpu_s"] - cpu["start_up_cpu_s"]
    note = f"{host_s:.1f} s of {cpu_s:.1f} s"
    yield Figure(f"{name}: CPU time outside kernels", host_s / cpu_s, "×", None, 1 / 3, note)
    note = f"against {cpu['start_up_cpu_s']:.1f} s"
    yield Figure(f"{name}: start-up", gpu["start_up_cpu_s"], "s", note=note)
    yield Figure(f"{name}: true events found", outcome.found, at_least=max(1, expected.found))
    yield Figure(f"{name}: launches", sum(gpu["launches"].values()))
    for way in ("upload", "download"):
        note = f"in {gpu[f'{way}s']} copies"
        yield Figure(f"{name}: {way}ed", gpu[f"{way}_bytes"] / 1e6, "MB", note=note)
