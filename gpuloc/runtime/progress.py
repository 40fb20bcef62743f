"""Progress of long work: silent, unless a display is set."""

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from contextvars import ContextVar

Bar = AbstractContextManager[Callable[[], None]]
Display = Callable[[str, int], Bar]

_display: ContextVar[Display | None] = ContextVar("display", default=None)


def progress(label: str, total: int) -> Bar:
    """Return a context that gives a function to call after each of ``total`` steps."""
    display = _display.get()
    return display(label, total) if display and total else nullcontext(lambda: None)


@contextmanager
def showing(display: Display) -> Iterator[None]:
    """Show all progress inside a block on a display."""
    token = _display.set(display)
    try:
        yield
    finally:
        _display.reset(token)
