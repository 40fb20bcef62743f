"""gpuloc locate"""

from typing import Any

import click

from gpuloc.cli import options
from gpuloc.cli.terminal import summarise


@click.command()
@options.config
@click.option(
    "--catalog", required=True, type=options.FILE, help="A table or QuakeML; origin times suffice."
)
@options.out
@click.option(
    "--window-s",
    type=click.FloatRange(min=0, min_open=True),
    metavar="S",
    help="Seconds searched each side of a time.  [default: 2, or 1,000 samples if that is less]",
)
@click.option(
    "--max-events",
    type=click.IntRange(min=1),
    default=1,
    metavar="N",
    help="Report up to N separate events in each window.",
)
@options.imaging
def command(**arguments: Any) -> None:
    """Image each event of a catalogue."""
    from gpuloc.jobs.locate import locate

    summarise(locate(**arguments))
