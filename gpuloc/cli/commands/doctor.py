"""gpuloc doctor"""

import click

from gpuloc.cli import options


@click.command()
@options.threads
@click.option("--bench", is_flag=True, help="Time a small scan on each back end that works.")
def command(threads: int | None, bench: bool) -> None:
    """List the back ends found, each checked against NumPy.

    Exits 1 if the compiled CPU kernels do not work.
    """
    from gpuloc.jobs.doctor import doctor

    found = doctor(threads, bench=bench)
    click.echo(f"{found.system}\n\nBack ends")
    for status in found.backends:
        click.echo(f"  {status.name:<8} {'ok' if status.works else 'no':<3} {status.detail}")
    best = next((status.name for status in found.backends if status.works), "nothing")
    click.echo(f"  --backend auto uses {best}.\n\nExtras")
    for extra, library in found.extras.items():
        missing = f"not installed: pip install '.[{extra}]'"
        click.echo(f"  {extra:<8} {library or missing}")
    click.echo(f"\nCache\n  {found.cache} ({found.cache_bytes / 1e6:,.0f} MB; safe to delete)")
    if found.timings:
        click.echo(f"\nA whole scan of {found.timings[0].waveform_s:g} s of synthetic waveforms")
    for each in found.timings:
        speed = f"{each.waveform_s / each.wall_s:,.0f}× real time"
        click.echo(
            f"  {each.backend:<8} {each.wall_s:6.2f} s, {speed}, events found: {each.n_events}"
        )
    if not found.is_healthy:
        raise click.ClickException("the compiled kernels do not work, so jobs will be slow.")
