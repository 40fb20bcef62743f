"""gpuloc check"""

from pathlib import Path

import click

from gpuloc.cli import options


@click.command()
@options.config
@options.backend
@options.threads
def command(config: Path, backend: str, threads: int | None) -> None:
    """Show what will be used, and the time and memory needed.

    Each station or channel that is left out is listed with the reason, and each one whose
    metadata make no sense is named in a warning.
    """
    from gpuloc.core.units import with_unit
    from gpuloc.jobs.check import check

    outlook = check(config, backend=backend, threads=threads)
    width = max(map(len, [*outlook.channels, *outlook.dropped]))
    click.echo(f"Records from {outlook.start} to {outlook.end}\n\nUsed, with coverage")
    for name, codes in outlook.channels.items():
        click.echo(f"  {name:<{width}}  {outlook.availability[name]:4.0%}  {' '.join(codes)}")
    if outlook.dropped:
        click.echo("\nLeft out")
    for name, reason in outlook.dropped.items():
        click.echo(f"  {name:<{width}}  {reason}")
    least, most = map(_duration, outlook.seconds)
    grid, sensors = (
        with_unit(d, "m", " to ") for d in (outlook.grid_depth_m, outlook.sensor_depth_m)
    )
    click.echo(f"\nThe grid's depths are {grid} below sea level, and the sensors' {sensors}.")
    click.echo(f"The azimuthal gap in the middle of the grid is {outlook.gap_deg:.0f}°.")
    time = f"about {least}" if least == most else f"{least} to {most}, as pruning allows"
    click.echo(
        f"A scan should take {time}, and a little for each event."
        f"\nIt needs about {outlook.memory_bytes / 1e6:,.0f} MB; --memory can shrink that."
    )


def _duration(seconds: float) -> str:
    for unit, length in (("days", 86_400), ("h", 3600), ("min", 60)):
        if seconds >= 2 * length:
            return f"{seconds / length:.0f} {unit}"
    return f"{max(seconds, 1):.0f} s"
