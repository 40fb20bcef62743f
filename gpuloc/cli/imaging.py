"""The options that `locate` and `scan` share."""

from collections.abc import Callable
from typing import Any

import click

from gpuloc.cli import options

_OPTIONS = (
    click.option("--mechanism", is_flag=True, help="Image each event's moment tensor too."),
    click.option(
        "--figures/--no-figures",
        default=None,
        help="Draw a figure for each event.  [default: for up to 30 events]",
    ),
    click.option(
        "--volumes",
        type=click.Choice(["nc", "vti"]),
        help="Keep each event's whole image, for xarray (nc) or ParaView (vti).",
    ),
    click.option(
        "--exhaustive", is_flag=True, help="Stack every node. The events are the same, only later."
    ),
    options.overwrite,
    options.backend,
    options.threads,
    options.memory,
    options.scheduler,
)


def imaging_options(command: Callable[..., Any]) -> Callable[..., Any]:
    for option in reversed(_OPTIONS):
        command = option(command)
    return command
