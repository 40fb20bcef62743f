"""gpuloc scan"""

from typing import Any

import click

from gpuloc.cli import options
from gpuloc.cli.terminal import summarise


@click.command()
@options.config
@options.out
@click.option("--start", metavar="TIME", help="The earliest origin time, in ISO 8601 and UTC.")
@click.option("--end", metavar="TIME", help="The origin time to stop before.")
@click.option(
    "--chunk-s",
    type=click.FloatRange(min=0, min_open=True),
    metavar="S",
    help="About how many seconds to read at once. It does not change the events.",
)
@options.imaging
def command(**arguments: Any) -> None:
    """Detect and locate events in continuous records."""
    from gpuloc.jobs.scan import scan

    summarise(scan(**arguments))
