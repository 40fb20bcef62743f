"""What people see: messages and progress on standard error, a summary on standard output."""

import logging
import sys
import time
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING

import click

from gpuloc.runtime.progress import showing

if TYPE_CHECKING:
    from gpuloc.runtime.result import Result

_LINE_EVERY_S = 30.0
_FAILURES_SHOWN = 5


class _Messages(logging.Handler):
    """Prints each log message, and each warning only the first time."""

    def __init__(self) -> None:
        super().__init__()
        self._warned: set[str] = set()

    def emit(self, record: logging.LogRecord) -> None:
        message = record.getMessage()
        if record.levelno >= logging.WARNING:
            if message in self._warned:
                return
            self._warned.add(message)
            message = f"Warning: {message}"
        print(message, file=sys.stderr)  # A progress bar swaps this stream to stay below.


@contextmanager
def attached() -> Iterator[None]:
    """Show gpuloc's log and progress inside a block."""
    logger, handler = logging.getLogger("gpuloc"), _Messages()
    level = logger.level
    logger.addHandler(handler)
    logger.setLevel(logging.INFO)
    try:
        with showing(_bar if sys.stderr.isatty() else _lines):
            yield
    finally:
        logger.removeHandler(handler)
        logger.setLevel(level)


@contextmanager
def _bar(label: str, total: int) -> Iterator[Callable[[], None]]:
    from rich import console, progress

    with progress.Progress(
        progress.TextColumn("{task.description}", markup=False),
        progress.BarColumn(),
        progress.MofNCompleteColumn(),
        progress.TimeRemainingColumn(elapsed_when_finished=True),
        console=console.Console(stderr=True),
        redirect_stdout=False,
        refresh_per_second=4,
    ) as bar:
        task = bar.add_task(label, total=total)
        yield lambda: bar.advance(task)


@contextmanager
def _lines(label: str, total: int) -> Iterator[Callable[[], None]]:
    """Show progress in a log file: a line now and then, and one at the end."""
    done, start = 0, time.monotonic()
    shown = start

    def advance() -> None:
        nonlocal done, shown
        done, now = done + 1, time.monotonic()
        if done == total or now - shown >= _LINE_EVERY_S:
            print(f"{label}: {done}/{total} in {now - start:.1f} s", file=sys.stderr)
            shown = now

    yield advance


def summarise(result: "Result") -> None:
    """Print how many events a job located, which failed, and where the results are."""
    from gpuloc.runtime.result import stored_events

    flags, failures, failed = Counter[str](), list[str](), 0
    for event in stored_events(result):
        flags.update(event.flags)
        if event.place is None and (failed := failed + 1) <= _FAILURES_SHOWN:
            failures.append(f"  {event.id}: {event.reason}")
    located = len(result) - failed
    counts = [f"{located} event{'' if located == 1 else 's'} located"]
    counts += [f"{count} flagged {flag}" for flag, count in flags.most_common()]
    counts += [f"{failed} failed"] if failed else []
    click.echo(f"{', '.join(counts)}." if len(result) else "No events.")
    for line in failures:
        click.echo(line)
    if failed > _FAILURES_SHOWN:
        click.echo(f"  and {failed - _FAILURES_SHOWN} more: see events.csv.")
    if result.folder:
        click.echo(f"Results are in {result.folder}")
