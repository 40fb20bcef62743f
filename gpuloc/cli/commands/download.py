"""gpuloc download"""

from typing import Any

import click

from gpuloc.cli import options


@click.command()
@click.option("--latitude", required=True, type=float, help="Of the centre, in degrees north.")
@click.option("--longitude", required=True, type=float, help="Of the centre, in degrees east.")
@click.option("--radius-km", required=True, type=float, help="Take the stations within this.")
@click.option("--start", required=True, metavar="TIME", help="A date, or a date and time (UTC).")
@click.option("--end", required=True, metavar="TIME", help="The time to stop before.")
@click.option(
    "--out",
    required=True,
    type=options.FILE,
    metavar="DIR",
    help="Folder for the project. An interrupted download in it is resumed.",
)
@click.option(
    "--provider",
    metavar="NAME_OR_URL",
    help="An FDSN data centre, such as GEOFON or NCEDC.  [default: ObsPy's, EarthScope]",
)
@click.option(
    "--channels",
    metavar="LIST",
    help='Patterns in order of preference, such as "HH?,EH?".  [default: the usual seismometers]',
)
def command(radius_km: float, **arguments: Any) -> None:
    """Fetch waveforms, stations and events from a data centre."""
    from gpuloc.jobs.download import download

    done = download(radius_m=1000 * radius_km, **arguments)
    stations = {name.rsplit(".", 2)[0] for name in done.channels}
    click.echo(
        f"{len(done.channels)} channels of {len(stations)} stations are in {done.config.parent}."
    )
    click.echo(f"Next: gpuloc scan {done.config} --out results")
