"""gpuloc calibrate"""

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
    help="The folder of a run, or a file of picks in any format that invert reads.",
)
@options.out
@options.overwrite
@options.backend
@options.threads
@options.scheduler
def command(**arguments: Any) -> None:
    """Fit a 1-D velocity model and station terms to picks."""
    from gpuloc.jobs.calibrate import calibrate

    result = calibrate(**arguments)
    click.echo("Depth (km)       Vp (km/s)       Vs (km/s)  Resolved")
    for row in zip(*result.choices["model"].values(), strict=True):
        click.echo("{0:10.5g}  {1:6.3f} ±{3:5.1f}%  {2:6.3f} ±{4:5.1f}%  {5}".format(*row))
    for phase, depths in result.choices["unresolved"].items():
        click.echo(f"V{phase.lower()} is not resolved {depths}.")
    click.echo(f"{result.choices['held_out']['summary']}.")
    summarise(result)
    click.echo(f"To use the model, give any command {arguments['out'] / 'gpuloc.toml'}")
