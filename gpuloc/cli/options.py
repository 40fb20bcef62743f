"""The arguments and options that commands share."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import click

FILE = click.Path(path_type=Path)
"""A path. The job says what is wrong with it, for the library too."""

config = click.argument("config", type=FILE)
out = click.option(
    "--out",
    required=True,
    type=FILE,
    metavar="DIR",
    help="Folder for the results. An interrupted run in it is resumed.",
)
overwrite = click.option(
    "--overwrite",
    is_flag=True,
    help="Replace earlier results in the folder, once the new ones are complete.",
)
backend = click.option(
    "--backend",
    type=click.Choice(["auto", "cuda", "cpu", "numpy"]),
    default="auto",
    help="Where the arithmetic runs.  [default: the fastest that passes a check]",
)
threads = click.option(
    "--threads",
    type=click.IntRange(min=1),
    metavar="N",
    help="Threads to use.  [default: one a core]",
)
scheduler = click.option(
    "--scheduler",
    metavar="ADDRESS",
    help="Split the work over a Dask cluster: the scheduler's address, or its JSON file.",
)
memory = click.option(
    "--memory",
    metavar="SIZE",
    help="Memory to stay within, such as 2GB. Cubes that do not fit are streamed.",
)
exhaustive = click.option(
    "--exhaustive", is_flag=True, help="Stack every node. The events are the same, but take longer."
)

_IMAGING = (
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
    exhaustive,
    overwrite,
    backend,
    threads,
    memory,
    scheduler,
)


def imaging(command: Callable[..., Any]) -> Callable[..., Any]:
    """Add the options that `locate` and `scan` share."""
    for option in reversed(_IMAGING):
        command = option(command)
    return command
