"""gpuloc tables"""

from pathlib import Path

import click

from gpuloc.cli import options


@click.command()
@options.config
@click.option(
    "--nonlinloc",
    type=options.FILE,
    metavar="ROOT",
    help="Also write the times as NonLinLoc grids, ROOT.PHASE.STATION.time.hdr and .buf.",
)
@options.threads
@options.scheduler
def command(
    config: Path, nonlinloc: Path | None, threads: int | None, scheduler: str | None
) -> None:
    """Build the travel times. Other commands do so on demand."""
    from gpuloc.jobs.tables import tables

    built = tables(config, nonlinloc=nonlinloc, threads=threads, scheduler=scheduler)
    station_phases, grid = built.times.station_phases, built.times.grid
    phases = ", ".join(dict.fromkeys(each.phase for each in station_phases))
    nodes = " × ".join(map(str, grid.shape))
    click.echo(
        f"{phases} at {len({each.station for each in station_phases})} stations, on {nodes} nodes."
    )
    if built.file:
        click.echo(f"They are in {built.file} ({built.file.stat().st_size / 1e6:,.1f} MB).")
    else:
        click.echo("The model is uniform: its times have a closed form, and need no file.")
    if nonlinloc:
        click.echo(f"NonLinLoc grids are in {nonlinloc}.*.time.hdr and .buf.")
