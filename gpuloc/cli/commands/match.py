"""gpuloc match"""

from typing import Any

import click

from gpuloc.cli import options
from gpuloc.cli.terminal import summarise


@click.command()
@options.config
@click.option(
    "--templates",
    required=True,
    type=options.FILE,
    metavar="RUN",
    help="The folder of a run, or a file of located events.",
)
@options.out
@click.option("--start", metavar="TIME", help="The earliest origin time, in ISO 8601 and UTC.")
@click.option("--end", metavar="TIME", help="The origin time to stop before.")
@options.overwrite
@options.backend
@options.threads
@options.scheduler
def command(**arguments: Any) -> None:
    """Find smaller events, with known ones as templates."""
    from gpuloc.jobs.match import match

    result = match(**arguments)
    click.echo(
        "New events: {new_events}, above a significance of {threshold:.1f}. "
        "Time-reversed templates give {reversed_detections}.".format(**result.choices["match"])
    )
    summarise(result)
