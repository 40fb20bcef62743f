"""gpuloc invert"""

from typing import Any

import click

from gpuloc.cli import options
from gpuloc.cli.terminal import summarise


@click.command()
@options.config
@click.option(
    "--picks",
    required=True,
    type=options.FILE,
    help="CSV, QuakeML, NonLinLoc, hypoDD or Nordic picks, or the folder of a run.",
)
@options.out
@click.option(
    "--method",
    type=click.Choice(["l1", "l2", "geiger"]),
    default="l1",
    show_default=True,
    help="A search of every node in either norm, or iterated least squares.",
)
@click.option("--volumes", is_flag=True, help="Keep each event's misfit volume and its contours.")
@options.overwrite
@options.backend
@options.threads
@options.scheduler
def command(**arguments: Any) -> None:
    """Locate events from their picks."""
    from gpuloc.jobs.invert import invert

    summarise(invert(**arguments))
