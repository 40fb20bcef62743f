"""The status of a live run on standard error: a view in a terminal, or else a line now and then."""

import sys
import time
from collections import deque
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from datetime import UTC, datetime
from typing import Any

from rich.columns import Columns
from rich.console import Console, Group
from rich.live import Live
from rich.text import Text

Status = Mapping[str, Any]

_DRAW_EVERY_S, _LINE_EVERY_S = 0.5, 60.0
_RECENT = 4
_CELL_WIDTH = 22
_STYLES = {"alert": "bold red", "update": "yellow", "final": "green", "retraction": "dim"}


class StatusView:
    def __init__(self, display: Live | None) -> None:
        self._display = display
        self._recent: deque[Mapping[str, Any]] = deque(maxlen=_RECENT)
        self._shown_at = 0.0 if display else time.monotonic()
        self._status: Status | None = None

    def note(self, message: Mapping[str, Any]) -> None:
        """Put a message among the recent ones, in place of any earlier one of its event."""
        others = (old for old in self._recent if old["event_id"] != message["event_id"])
        self._recent = deque([*others, message], maxlen=_RECENT)

    def show(self, status: Status) -> None:
        self._status = status
        if time.monotonic() - self._shown_at >= (_DRAW_EVERY_S if self._display else _LINE_EVERY_S):
            self.draw()

    def draw(self) -> None:
        self._shown_at = time.monotonic()
        if (status := self._status) is None:
            return
        if self._display is None:
            print(f"{_heading(status)} {_faults(status)}", file=sys.stderr)
            return
        width, height = self._display.console.size
        lines = [Text(_heading(status), "bold"), Text(_faults(status))]
        lines += [_event(message) for message in self._recent]
        room = max(1, height - len(lines) - 5) * max(1, width // (_CELL_WIDTH + 1))
        self._display.update(Group(Text(), *lines, *_stations(status, room)), refresh=True)


@contextmanager
def status_view() -> Iterator[StatusView]:
    """Yield a view that stays below whatever else is printed, and ends on its last state."""
    if not sys.stderr.isatty():
        yield (view := StatusView(None))
        view.draw()
        return
    console = Console(stderr=True, soft_wrap=sys.stdout.isatty())
    with Live(console=console, auto_refresh=False, redirect_stdout=sys.stdout.isatty()) as display:
        yield (view := StatusView(display))
        view.draw()


def _heading(status: Status) -> str:
    if status["data_time"] is None:
        return f"{status['feed']}: waiting for three stations."
    lag_s = (datetime.now(UTC) - datetime.fromisoformat(status["data_time"])).total_seconds()
    lag = f" ({lag_s:.1f} s ago)" if abs(lag_s) < 86400 else ""
    final = f", final to {status['final_time'][11:19]}" if status["final_time"] else ""
    return f"{status['feed']}: data to {status['data_time'][:19].replace('T', ' ')}{lag}{final}."


def _faults(status: Status) -> str:
    counts = {"events": status["events"], "open alerts": status["open_alerts"]}
    counts |= {name: status[name] for name in ("reconnects", "damaged") if status.get(name)}
    counts |= {name.replace("_", " "): n for name, n in status["totals"].items() if n}
    text = ", ".join(f"{name} {count:,.0f}" for name, count in counts.items())
    return f"{text.capitalize().replace('missing s', 'seconds missing')}."


def _event(message: Mapping[str, Any]) -> Text:
    if message["latitude"] is None:
        where = f"x {message['x_m']:.5g} m, y {message['y_m']:.5g} m"
    else:
        where = f"{message['latitude']:.3f}° {message['longitude']:.3f}°"
    size = "" if message["magnitude"] is None else f"  M {message['magnitude']:.1f}"
    text = (
        f"{message['type']:<10} {message['time'][11:22]}  {where}  {message['depth_km']:5.1f} km"
        f"  {message['stations']} stations{size}"
    )
    return Text(text, _STYLES[message["type"]])


def _stations(status: Status, room: int) -> list[Text | Columns]:
    """Return each station's delay; the worst ones, if there is no room for all."""
    delays = {name: own["delay_s"] for name, own in status["stations"].items()}
    worst = sorted(delays, key=lambda name: -abs(1e30 if delays[name] is None else delays[name]))
    cells = []
    for name in sorted(worst[:room]):
        delay_s, latency_s = delays[name], status["latency_s"]
        share = 2 if delay_s is None else abs(delay_s) / latency_s
        style = "red" if share > 1 else "yellow" if share > 0.5 else "green"
        cells.append(Text.assemble(f"{name[:12]:<12}", (f"{_duration(delay_s):>8}", style)))
    hidden = f"; {len(delays) - room} closer ones are not shown" if len(delays) > room else ""
    title = Text(f"Delay behind the median station{hidden}:", "dim")
    return [title, Columns(cells, padding=(0, 3), column_first=True)]


def _duration(seconds: float | None) -> str:
    """Return a delay in the largest unit that suits it.

    >>> _duration(1.26), _duration(-7200), _duration(None)
    ('1.3 s', '-2.0 h', 'silent')
    """
    if seconds is None:
        return "silent"
    units = ("y", 31_557_600), ("d", 86400), ("h", 3600), ("min", 60)
    name, size = next(((n, size) for n, size in units if abs(seconds) >= 2 * size), ("s", 1))
    return f"{seconds / size:z.1f} {name}"
