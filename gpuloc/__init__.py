"""Find and locate earthquakes by imaging.

Each job of the command line is a function here. They are imported on first use, so importing
gpuloc itself is quick.
"""

import importlib
from typing import TYPE_CHECKING, Any

from gpuloc.core.errors import GpulocError, InputError
from gpuloc.core.version import VERSION

if TYPE_CHECKING:
    from gpuloc.backends import stack_max
    from gpuloc.config.load import load_config
    from gpuloc.core.event import Event
    from gpuloc.formats.picks import read_picks, write_picks
    from gpuloc.jobs.calibrate import calibrate
    from gpuloc.jobs.check import check
    from gpuloc.jobs.corrections import corrections
    from gpuloc.jobs.demo import demo
    from gpuloc.jobs.doctor import doctor
    from gpuloc.jobs.download import download
    from gpuloc.jobs.image import image
    from gpuloc.jobs.init import init
    from gpuloc.jobs.invert import invert
    from gpuloc.jobs.live import LiveLocator, live
    from gpuloc.jobs.locate import locate
    from gpuloc.jobs.match import match
    from gpuloc.jobs.movie import movie
    from gpuloc.jobs.network import network
    from gpuloc.jobs.read import read
    from gpuloc.jobs.relocate import relocate
    from gpuloc.jobs.report import report
    from gpuloc.jobs.reverse import reverse
    from gpuloc.jobs.scan import scan
    from gpuloc.jobs.tables import tables
    from gpuloc.runtime.result import Result

__version__ = VERSION
__all__ = [
    "Event",
    "GpulocError",
    "InputError",
    "LiveLocator",
    "Result",
    "calibrate",
    "check",
    "corrections",
    "demo",
    "doctor",
    "download",
    "image",
    "init",
    "invert",
    "live",
    "load_config",
    "locate",
    "match",
    "movie",
    "network",
    "read",
    "read_picks",
    "relocate",
    "report",
    "reverse",
    "scan",
    "stack_max",
    "tables",
    "write_picks",
]

# Any other name is a job with a command: the function of that name in the module of that name.
_HOMES = {
    "Event": "core.event",
    "LiveLocator": "jobs.live",
    "Result": "runtime.result",
    "image": "jobs.image",
    "load_config": "config.load",
    "read": "jobs.read",
    "read_picks": "formats.picks",
    "stack_max": "backends",
    "write_picks": "formats.picks",
}


def _load(name: str) -> Any:
    home = _HOMES.get(name, f"jobs.{name}")
    return getattr(importlib.import_module(f"{__name__}.{home}"), name)


if not TYPE_CHECKING:

    def __getattr__(name: str) -> Any:
        if name not in __all__:
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        return _load(name)

    def __dir__() -> list[str]:
        return [*__all__, "__version__"]
