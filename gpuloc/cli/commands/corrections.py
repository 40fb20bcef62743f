"""gpuloc corrections"""

from pathlib import Path

import click

from gpuloc.cli import options


@click.command()
@options.config
@click.option(
    "--picks",
    required=True,
    type=options.FILE,
    help="The folder of a run, or a file of located events with their picks.",
)
@click.option("--out", required=True, type=options.FILE, help="The JSON file to write.")
@click.option("--source-specific", is_flag=True, help="Let the terms vary with the source's place.")
@click.option(
    "--radius-km",
    metavar="KM",
    type=click.FloatRange(min=0, min_open=True),
    help="The reach of source-specific terms.  [default: the distance to the tenth nearest event]",
)
@click.option("--overwrite", is_flag=True, help="Replace the file if it exists.")
def command(
    config: Path,
    picks: Path,
    out: Path,
    source_specific: bool,
    radius_km: float | None,
    overwrite: bool,
) -> None:
    """Estimate station corrections from a run's residuals."""
    from gpuloc.jobs.corrections import corrections

    result = corrections(
        config,
        picks,
        out=out,
        overwrite=overwrite,
        source_specific=source_specific,
        radius_m=radius_km and radius_km * 1000,
    )
    low_s, high_s = result.static_s.min(), result.static_s.max()
    click.echo(f"{len(result.station_phases)} static terms, from {low_s:.3g} to {high_s:.3g} s.")
    if result.radius_m:
        click.echo(f"Source-specific terms reach {result.radius_m / 1000:.3g} km.")
    click.echo(f"To use them, add to [model]: corrections = '{out.resolve()}'")
