"""gpuloc demo"""

from pathlib import Path

import click

from gpuloc.cli import options
from gpuloc.cli.terminal import summarise


@click.command()
@click.argument("folder", type=options.FILE, default="demo", metavar="[DIR]")
@click.option(
    "--example",
    type=click.Choice(["swarm", "surface", "nodes", "wells", "shale", "lab", "fibre"]),
    default="swarm",
    show_default=True,
    help="A local network, a surface array, nodes stacked coherently, borehole strings, wells in "
    "shale with shots, a laboratory block or a fibre-optic cable.",
)
@options.backend
@options.threads
def command(folder: Path, example: str, backend: str, threads: int | None) -> None:
    """Write a synthetic project and run it."""
    from gpuloc.jobs.demo import demo

    summarise(demo(folder, example=example, backend=backend, threads=threads))
