"""gpuloc report"""

from pathlib import Path

import click

from gpuloc.cli import options


@click.command()
@click.argument("folder", metavar="DIR", type=options.FILE)
def command(folder: Path) -> None:
    """Write DIR/report.html, a page that shows a run."""
    from gpuloc.jobs.report import report

    click.echo(f"Open {report(folder)} in a browser.")
