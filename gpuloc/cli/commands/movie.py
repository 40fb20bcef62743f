"""gpuloc movie"""

from typing import Any

import click

from gpuloc.cli import options
from gpuloc.cli.terminal import summarise


@click.command()
@options.config
@options.out
@click.option("--start", required=True, metavar="TIME", help="The first frame's origin time (UTC).")
@click.option("--end", required=True, metavar="TIME", help="The origin time to stop before.")
@click.option(
    "--step-s",
    type=click.FloatRange(min=0, min_open=True),
    metavar="S",
    help="The time that a frame covers.  [default: what makes up to 150 frames]",
)
@click.option("--rupture", is_flag=True, help="Image the rupture of the brightest event too.")
@options.overwrite
@options.backend
@options.threads
def command(**arguments: Any) -> None:
    """Keep a span's frames as a movie, or image a rupture."""
    from gpuloc.jobs.movie import movie

    result = movie(**arguments)
    for name, value in result.events[0].measures.items():
        if name.startswith("rupture_"):
            click.echo(f"{name}: {value}")
    summarise(result)
