"""gpuloc network"""

from pathlib import Path

import click

from gpuloc.cli import options
from gpuloc.core.units import with_unit


@click.command()
@options.config
@options.out
@click.option("--depth-km", type=float, help="Of the sources.  [default: half way down the grid]")
@click.option(
    "--pick-error-s",
    type=float,
    help="Of a P pick; S gets twice that.  [default: 1% of the median P time]",
)
@options.overwrite
@options.threads
def command(
    config: Path,
    out: Path,
    depth_km: float | None,
    pick_error_s: float | None,
    overwrite: bool,
    threads: int | None,
) -> None:
    """Map the location errors to expect, and site one more station."""
    from gpuloc.jobs.network import network

    result = network(
        config,
        depth_m=depth_km and depth_km * 1000,
        pick_error_s=pick_error_s,
        out=out,
        overwrite=overwrite,
        threads=threads,
    )
    site = result.best_site
    where = f"x {round(site.x_m, 4):.10g} m, y {round(site.y_m, 4):.10g} m"
    if site.is_geographic:
        where = f"latitude {site.latitude:.4f}, longitude {site.longitude:.4f}"
    now, then = (with_unit(m, "m") for m in (result.mean_error_m, result.mean_error_with_site_m))
    click.echo(f"With P picks to {with_unit(result.pick_error_s, 's')}, the mean error is {now}.")
    click.echo(f"One more station does most at {where}: {then}.")
    click.echo(f"Results are in {out.absolute()}")
