"""gpuloc reverse"""

from typing import Any

import click

from gpuloc.cli import options
from gpuloc.cli.terminal import summarise


@click.command()
@options.config
@click.option(
    "--catalog",
    required=True,
    type=options.FILE,
    help="CSV or QuakeML events, or the folder of a run. Times are enough.",
)
@options.out
@click.option(
    "--method",
    type=click.Choice(["wavefield", "beams"]),
    default="wavefield",
    show_default=True,
    help="Finite differences through the whole model, or Gaussian beams from clusters of sensors.",
)
@click.option(
    "--window-s", type=float, help="How far an origin may be from the catalogue's, to each side."
)
@options.overwrite
@options.threads
@options.scheduler
@options.memory
def command(**arguments: Any) -> None:
    """Locate events by sending their records back through the model."""
    from gpuloc.jobs.reverse import reverse

    summarise(reverse(**arguments))
