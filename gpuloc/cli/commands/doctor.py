"""gpuloc doctor"""

import click

from gpuloc.cli import options


@click.command()
@options.threads
def command(threads: int | None) -> None:
    """List the back ends found, each checked against NumPy.

    Exits 1 if the compiled CPU kernels do not work.
    """
    from gpuloc.jobs.doctor import doctor

    found = doctor(threads)
    click.echo(f"{found.system}\n\nBack ends")
    for status in found.backends:
        click.echo(f"  {status.name:<8} {'ok' if status.works else 'no':<3} {status.detail}")
    best = next((status.name for status in found.backends if status.works), "nothing")
    click.echo(f"  --backend auto uses {best}.\n\nExtras")
    for extra, library in found.extras.items():
        missing = f"not installed: pip install '.[{extra}]'"
        click.echo(f"  {extra:<8} {library or missing}")
    click.echo(f"\nCache\n  {found.cache} ({found.cache_bytes / 1e6:,.0f} MB; safe to delete)")
    if not found.is_healthy:
        raise click.ClickException("the compiled kernels do not work, so jobs will be slow.")
