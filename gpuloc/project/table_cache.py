"""Stored travel times: found if they are fresh, and otherwise built, resumably and in parallel."""

import logging
import shutil
import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import numpy as np

from gpuloc.backends.cpu import usable_cores
from gpuloc.core.arrays import Float32Array
from gpuloc.core.cache import cache_folder
from gpuloc.core.errors import GpulocError, InputError
from gpuloc.core.grid import Grid
from gpuloc.formats.atomic import atomic_path
from gpuloc.runtime.log import stage
from gpuloc.runtime.parallel import run_tasks
from gpuloc.traveltime.store import Plan, Solver, Source, Tables, digest, stored_hash, write_tables

_METHOD = 1
"""Part of every hash: raise it when a solver's results change."""
_WORTH_A_POOL_S = 2.0
_LABEL = "Travel times"

logger = logging.getLogger(__name__)


@dataclass(frozen=True)
class TableCache:
    """Where tables are kept, and what builds them."""

    named_file: Path | None = None
    threads: int | None = None
    scheduler: str | None = None

    def open(self, plan: Plan, solver: Solver) -> Tables:
        """Return the tables of a plan, after solving for them if they are not stored."""
        tables = self._tables(plan, solver)
        if not self._is_fresh(tables):
            with _locked(tables.path), stage("tables"):
                if not self._is_fresh(tables):
                    self._build(tables, solver)
        return tables

    def holds(self, plan: Plan, solver: Solver) -> bool:
        """Tell whether the tables of a plan are stored."""
        return self._is_fresh(self._tables(plan, solver))

    def _tables(self, plan: Plan, solver: Solver) -> Tables:
        inputs_hash = digest((_METHOD, plan, solver))
        path = self.named_file or cache_folder() / "tables" / f"{inputs_hash[:32]}.h5"
        return Tables(path, plan, inputs_hash)

    def _is_fresh(self, tables: Tables) -> bool:
        path = tables.path
        if path.is_dir():
            raise InputError("this is a folder.", file=path, remedy="Name a file in [model] cubes.")
        try:
            return path.exists() and stored_hash(path) == tables.inputs_hash
        except InputError as error:
            if self.named_file:
                remedy = "It is left as it is: delete it, or name another file in [model] cubes."
                raise InputError(str(error), remedy=remedy) from error
            logger.warning("%s The travel times are built again.", error)
            return False

    def _build(self, tables: Tables, solver: Solver) -> None:
        """Keep each table as it is solved, then gather them into the file."""
        path, plan = tables.path, tables.plan
        folder = path.with_name(f".{path.name}.parts")
        parts = [folder / f"{tables.inputs_hash[:32]}-{i}.npy" for i in range(len(plan.sources))]
        folder.mkdir(exist_ok=True)
        for leftover in set(folder.iterdir()) - set(parts):
            leftover.unlink()
        missing = [index for index, part in enumerate(parts) if not part.exists()]
        try:
            solving_bytes = max(solver.check(source, plan.lattice) for source in plan.sources)
            _check_room(plan, folder, len(missing), solving_bytes)
            if path.exists():
                logger.info("%s is stale, and is built again.", path)
            sources = [plan.sources[index] for index in missing]
            for position, times in self._solve(plan, solver, sources, solving_bytes):
                with atomic_path(parts[missing[position]]) as temporary:
                    np.save(temporary, times)
            with atomic_path(folder / "whole.h5") as temporary:
                write_tables(temporary, plan, tables.inputs_hash, map(np.load, parts))
            (folder / "whole.h5").replace(path)
        finally:
            if not any(folder.iterdir()):
                folder.rmdir()
        shutil.rmtree(folder)

    def _solve(
        self, plan: Plan, solver: Solver, sources: list[Source], solving_bytes: float
    ) -> Iterator[tuple[int, Float32Array]]:
        """Solve one table here, to learn whether the rest are worth starting processes for."""
        import psutil

        solve = partial(_solved, solver, plan.lattice)
        done, processes = 0, 1
        if sources and not self.scheduler:
            start = time.process_time()
            first = solve(sources[0])
            if (time.process_time() - start) * (len(sources) - 1) > _WORTH_A_POOL_S:
                fitting = psutil.virtual_memory().available // solving_bytes
                processes = int(max(1, min(self.threads or usable_cores(), fitting)))
            yield 0, first
            done = 1
        for index, times in run_tasks(
            solve, sources[done:], label=_LABEL, scheduler=self.scheduler, processes=processes
        ):
            yield done + index, times


def _solved(solver: Solver, lattice: Grid, source: Source) -> Float32Array:
    times = np.asarray(solver(source, lattice), dtype=np.float32)
    if times.shape != lattice.shape or not np.isfinite(times).all():
        where = source.name or f"a depth of {source.xyz_m[2]:g} m"
        raise GpulocError(f"the solver left nodes with no {source.phase} time from {where}.")
    return times


@contextmanager
def _locked(path: Path) -> Iterator[None]:
    """Wait for any other process that is building the same file."""
    from filelock import AcquireReturnProxy, FileLock, Timeout

    lock = FileLock(path.with_name(f".{path.name}.lock"))
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        try:
            lock.acquire(timeout=0)
        except Timeout:
            logger.info("Waiting for another process to build %s.", path)
            lock.acquire()
    except OSError as error:
        raise InputError(
            f"travel times cannot be written here ({error.strerror}).",
            file=path,
            remedy="Point [model] cubes, or GPULOC_CACHE, at a folder that you can write to.",
        ) from error
    with AcquireReturnProxy(lock):
        yield


def _check_room(plan: Plan, folder: Path, n_missing: int, solving_bytes: float) -> None:
    import psutil

    needs = (
        ("disk", plan.nbytes + 4 * plan.lattice.size * n_missing, shutil.disk_usage(folder).free),
        ("memory", solving_bytes, psutil.virtual_memory().total),
    )
    for resource, needed, room in needs:
        if needed > room:
            raise InputError(
                f"building {len(plan.sources):,} tables of {plan.lattice.size:,} nodes needs "
                f"{needed / 1e9:,.1f} GB of {resource}, and there is {room / 1e9:,.1f} GB.",
                file=folder.parent,
                remedy="Widen the spacing, shrink the grid, or use a 1-D model.",
            )
