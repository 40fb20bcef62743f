"""Find and locate earthquakes by imaging.

Each job of the command line is a function here. They are imported on first use, so importing
gpuloc itself is quick.
"""

import importlib
from types import ModuleType
from typing import TYPE_CHECKING, Any

from gpuloc.core.errors import GpulocError, InputError
from gpuloc.core.version import VERSION

if TYPE_CHECKING:
    from gpuloc.backends import stack_max
    from gpuloc.core.event import Event
    from gpuloc.formats.picks import read_picks, write_picks
    from gpuloc.workflows.build_tables import tables
    from gpuloc.workflows.check import check
    from gpuloc.workflows.config.load import load_config
    from gpuloc.workflows.corrections import corrections
    from gpuloc.workflows.demo import demo
    from gpuloc.workflows.doctor import doctor
    from gpuloc.workflows.init import init
    from gpuloc.workflows.invert import invert
    from gpuloc.workflows.live import LiveLocator, live
    from gpuloc.workflows.locate import locate
    from gpuloc.workflows.movie import movie
    from gpuloc.workflows.network import network
    from gpuloc.workflows.relocate import relocate
    from gpuloc.workflows.report import report
    from gpuloc.workflows.result import Result
    from gpuloc.workflows.reverse import reverse
    from gpuloc.workflows.scan import scan

__version__ = VERSION
__all__ = [
    "Event",
    "GpulocError",
    "InputError",
    "LiveLocator",
    "Result",
    "check",
    "corrections",
    "demo",
    "doctor",
    "init",
    "invert",
    "live",
    "load_config",
    "locate",
    "movie",
    "network",
    "read_picks",
    "relocate",
    "report",
    "reverse",
    "scan",
    "stack_max",
    "tables",
    "write_picks",
]

# Any other name is a job: the function of that name in the workflow of that name.
_HOMES = {
    "Event": "core.event",
    "LiveLocator": "workflows.live",
    "Result": "workflows.result",
    "load_config": "workflows.config.load",
    "read_picks": "formats.picks",
    "stack_max": "backends",
    "write_picks": "formats.picks",
    "tables": "workflows.build_tables",
}


def _load(name: str) -> Any:
    home = _HOMES.get(name, f"workflows.{name}")
    return getattr(importlib.import_module(f"{__name__}.{home}"), name)


class _ReportPackage(ModuleType):
    """``gpuloc.report`` names both a subpackage and a job, so calling the one runs the other."""

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        return _load("report")(*args, **kwargs)


importlib.import_module(f"{__name__}.report").__class__ = _ReportPackage

if not TYPE_CHECKING:

    def __getattr__(name: str) -> Any:
        if name not in __all__:
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        return _load(name)

    def __dir__() -> list[str]:
        return [*__all__, "__version__"]
