"""gpuloc relocate"""

from typing import Any

import click

from gpuloc.cli import options
from gpuloc.cli.terminal import summarise
from gpuloc.core.units import with_unit


@click.command()
@options.config
@click.option(
    "--picks",
    required=True,
    type=options.FILE,
    help="The folder of a run, or hypoDD, QuakeML, Nordic, CSV or NLLOC_OBS picks.",
)
@click.option(
    "--cc",
    type=options.FILE,
    help="Correlation delays as hypoDD's dt.cc.  [default: measured from the records, if any]",
)
@options.out
@click.option("--master", metavar="ID", help="Hold this event, and place the others from it.")
@options.overwrite
@options.backend
@options.threads
def command(**arguments: Any) -> None:
    """Relocate events relative to each other."""
    from gpuloc.jobs.relocate import relocate

    result = relocate(**arguments)
    for kind, sizes in result.choices["residuals"].items():
        before, after = (with_unit(sizes[f"median_{at}_s"], "s") for at in ("before", "after"))
        count = f"{sizes['delays']:,.0f} {kind} delays"
        click.echo(f"{count}: median residual {before} before, {after} after.")
    summarise(result)
