"""The HTML page of a run. Its template, style and scripts are the other files of this folder."""

import base64
import hashlib
from collections.abc import Iterable, Iterator, Sequence
from importlib import resources

from gpuloc.core.event import Event
from gpuloc.plotting.page.content import Summary, detail, overview

_SCRIPTS = "text plot state table sections map time sizes stations event main"
"""In the order in which they are joined."""


def render(
    summary: Summary, events: Sequence[Event], views: Iterable[tuple[int, bytes]]
) -> Iterator[str]:
    """Yield the text of the page, given the stored views of events by their row.

    What only a click needs comes after the script, so the page draws before it is all read.
    """
    import jinja2

    folder = resources.files(__name__)
    parts = (folder.joinpath(f"{name}.js").read_text("utf-8") for name in _SCRIPTS.split())
    script = '(() => {\n"use strict";\n' + "\n".join(parts) + "})();"
    environment = jinja2.Environment(autoescape=True, trim_blocks=True, lstrip_blocks=True)
    environment.policies["json.dumps_kwargs"] = {
        "separators": (",", ":"),
        "allow_nan": False,
        "check_circular": False,
    }
    return environment.from_string(folder.joinpath("page.html").read_text("utf-8")).generate(
        summary=summary,
        style=folder.joinpath("page.css").read_text("utf-8"),
        script=script,
        script_hash=base64.b64encode(hashlib.sha256(script.encode()).digest()).decode(),
        calibration=base64.b64encode(summary.calibration_png or b"").decode(),
        overview=overview(summary, events),
        details=(detail(event) for event in events),
        views=((row, base64.b64encode(data).decode()) for row, data in views),
    )
