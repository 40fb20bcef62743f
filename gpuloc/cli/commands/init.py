"""gpuloc init"""

from typing import Any

import click

from gpuloc.cli import options


@click.command()
@click.option(
    "--stations", type=options.FILE, help="The station list.  [default: the waveforms' headers]"
)
@click.option(
    "--waveforms",
    required=True,
    type=options.FILE,
    help="A file, a glob in quotes, a folder tree or an SDS archive.",
)
@click.option("--model", type=options.FILE, help="A table of velocities by depth, or a 3-D model.")
@click.option(
    "--interpolation",
    type=click.Choice(["linear", "layers"]),
    help="Whether the table's rows are points on a gradient or the tops of layers.",
)
@click.option("--vp-km-s", type=float, help="The P velocity of a uniform model.")
@click.option("--vs-km-s", type=float, help="Its S velocity.")
@click.option("--vp-vs", type=float, help="The ratio of the velocities, where a model has no S.")
@click.option(
    "--out", type=options.FILE, default="gpuloc.toml", show_default=True, help="The file to write."
)
@click.option("--overwrite", is_flag=True, help="Replace the file if it exists.")
def command(**arguments: Any) -> None:
    """Write a commented gpuloc.toml from the data."""
    from gpuloc.jobs.init import init

    path = init(**arguments)
    click.echo(f"Wrote {path}. Next: gpuloc scan {path} --out results")
